"""The planning chain: distribute, assign, adjust, and what-if."""
