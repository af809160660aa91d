"""Algorithms on numpy, scipy and dask arrays. Nothing here knows about labels."""
