"""A user's own table: which one it is, and its layout."""
