"""Arrays: NumPy and its files, SciPy's sparse matrices, xarray and Dask."""
