"""What a cycle, a backtest, training and tuning share, so that all of them forecast speeds alike."""
