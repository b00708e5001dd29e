"""The flags of the commands. Nothing here imports NumPy or Dask, so that --help is quick."""
