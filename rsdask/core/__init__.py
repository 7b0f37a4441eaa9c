"""The algorithms: arrays in, arrays out. No Dask, no storage."""
