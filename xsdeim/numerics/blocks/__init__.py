"""The matrix (step, cell) in blocks, and passes over them on any dask scheduler."""
