"""`undo` and `delete`: take back a file, or delete readings or cycles."""
