"""Origin-destination demand. Arrays in, arrays out; no I/O."""
