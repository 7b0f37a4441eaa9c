"""Distances, communities and scores on networks."""
