"""Nearest-neighbour engines and the geometry of blocks."""
