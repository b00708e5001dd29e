"""Measurements of live feeds, against agencies that are stood in for on loopback."""
