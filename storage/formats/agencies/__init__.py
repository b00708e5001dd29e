"""Files as agencies publish them: one file for each format, all giving the plain tables."""
