"""Demand as a sequence of classes of matrices."""
