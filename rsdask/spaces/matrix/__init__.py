"""Distances that are given, as a full or a sparse matrix."""
