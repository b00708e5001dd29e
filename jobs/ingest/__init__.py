"""`ingest`: store the tables in some files, so that the writer may be killed at any point."""
