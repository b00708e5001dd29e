"""Everything that reads or writes: files, Zarr arrays and PostgreSQL tables."""
