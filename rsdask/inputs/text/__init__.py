"""Text as people save it: encodings, separators, title rows and numbers."""
