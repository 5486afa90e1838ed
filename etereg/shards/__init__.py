"""Fit a Dask table that is larger than memory, in shards whose equations are added up."""
