"""The store format: the only code that knows the layout."""
