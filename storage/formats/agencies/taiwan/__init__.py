"""The Traffic Data Collection System (TDCS) of Taiwan's Freeway Bureau."""
