"""Passes over a panel on Dask: one fold and its reductions."""
