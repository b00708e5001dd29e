"""Training models and calibrating ranges, for `daily` and for a backtest."""
