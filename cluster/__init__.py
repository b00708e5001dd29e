"""Dask: connecting, placing tasks by region, and the history that a worker keeps."""
