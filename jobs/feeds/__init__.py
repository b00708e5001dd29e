"""Live feeds: polling them, storing what they bring, and filling in their history."""
