"""Clustering of sparse vectors, which are never made dense as a whole."""
