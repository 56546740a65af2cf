"""Dask graphs over a store's parts: prepare, likelihood, kriging and simulation."""
