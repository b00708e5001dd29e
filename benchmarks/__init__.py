"""Long measurements. Run one with `python -m benchmarks.NAME`; each prints a table."""
