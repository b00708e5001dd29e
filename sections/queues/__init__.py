"""Bottlenecks and the queues behind them."""
