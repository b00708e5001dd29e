"""Putting readings and trips into the store, so that a writer may be killed at any point."""
