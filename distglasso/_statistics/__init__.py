"""Statistics of blocks of rows, in NumPy, with no Dask and no xarray."""
