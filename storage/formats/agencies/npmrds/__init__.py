"""US probe speeds from RITIS: the National Performance Management Research Data Set, and INRIX XD."""
