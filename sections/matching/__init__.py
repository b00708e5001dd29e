"""Finding the past dates that look like today."""
