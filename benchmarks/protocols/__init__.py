"""The points on which `benchmarks.accuracy` compares Roadcast with other models."""
