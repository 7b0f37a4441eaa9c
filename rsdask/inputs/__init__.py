"""One reader for each format, and validation."""
