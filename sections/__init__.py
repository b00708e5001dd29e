"""The road network and its forecasts: arrays in, arrays out, no I/O."""
