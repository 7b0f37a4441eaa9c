"""Clustering from distances alone: matrices, and metrics under which rows have no midpoints."""
