"""Fetching files from URLs. A feed has no parser of its own: what it fetches is ingested like any other file."""
