"""`daily`: train, calibrate, score the past forecasts and apply retention."""
