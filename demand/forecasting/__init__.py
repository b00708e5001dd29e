"""One file for each family of O-D forecasters."""
