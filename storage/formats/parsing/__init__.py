"""Cells to values: numbers, dates and times as people write them."""
