"""Forecast errors, the calibration of ranges, and the search for better parameters."""
