"""Passes over the data and the fits that drive them, on Dask."""
