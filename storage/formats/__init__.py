"""Outside files, read into the plain tables."""
