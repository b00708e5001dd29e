"""The stored outlook."""
