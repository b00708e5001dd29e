"""Demand from detector counts: estimated day by day, and forecast live."""
