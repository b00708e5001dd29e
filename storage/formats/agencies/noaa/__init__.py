"""NOAA's weather records."""
