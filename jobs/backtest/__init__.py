"""`backtest`: replay a span of the past, and score it."""
