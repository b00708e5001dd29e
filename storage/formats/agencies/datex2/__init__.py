"""DATEX II, the European standard for traffic data."""
