"""Questions put to a stored tree. They never write to the store."""
