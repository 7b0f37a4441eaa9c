"""Results as files and streams, for other tools."""
