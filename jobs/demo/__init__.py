"""`demo`: a simulated network with some weeks of history, and its cycles."""
