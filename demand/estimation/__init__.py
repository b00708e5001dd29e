"""Demand from counts: estimated day by day, and forecast live."""
