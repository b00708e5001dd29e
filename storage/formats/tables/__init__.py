"""The plain tables, checked and in the units of the store, whatever file they came from."""
