"""The jobs of origin-destination demand."""
