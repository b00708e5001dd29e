"""`export`: write stored readings or forecasts to a file."""
