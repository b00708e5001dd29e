"""What is recorded of the connections to the outside while Roadcast runs."""
