"""Rows ready for a pass, and running it: the dataset, threads or Dask, the budget, the cache and checkpoints."""
