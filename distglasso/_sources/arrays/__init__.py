"""Arrays: NumPy and its files, xarray and Dask."""
