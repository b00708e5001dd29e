"""The Zarr store: a group of readings for each global section, O-D matrices, and trained models."""
