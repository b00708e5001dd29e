"""The readings, as one Zarr group for each global section."""
