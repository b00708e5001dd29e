"""What is known about a section's past, and the view of it that ends at an issue time."""
