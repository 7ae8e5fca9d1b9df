"""How columns are read, from memory, Parquet or Dask. It knows nothing of formulas."""
