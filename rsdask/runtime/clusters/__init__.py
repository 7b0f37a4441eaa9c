"""Dask clusters: starting or joining one, checking it, and running tasks on it."""
