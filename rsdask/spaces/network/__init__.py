"""Communities of a network, through the same store and stages as vectors."""
