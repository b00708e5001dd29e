"""Bytes to cells: compression, encodings, CSV, Parquet and xlsx."""
