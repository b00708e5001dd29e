"""Caltrans's Performance Measurement System."""
