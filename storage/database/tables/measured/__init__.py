"""What was measured: the copy of the readings, and the travel times and queues that follow from them."""
