"""Which readings are sound: finding faults, and hiding them from matching and scoring."""
