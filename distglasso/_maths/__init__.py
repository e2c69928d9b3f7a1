"""Array maths: NumPy and numba, with no Dask and no xarray."""
