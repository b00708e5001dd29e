"""The commands below `roadcast demand`."""
