"""The forecasters, one to a file, and their registry."""
