"""What is derived from history and kept in PostgreSQL.

`daily` brings it all up to date. A cycle does the same for what it finds outdated, so its answer
does not depend on when `daily` last ran.
"""
