"""Tables whose columns have types: pandas, Dask and Parquet."""
