"""Bringing what was measured into SQL: a copy of the readings, and the queues and travel times that occurred."""
