"""The files that Roadcast writes for other programs."""
