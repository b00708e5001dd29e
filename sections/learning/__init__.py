"""The learned part of the `boosted` method: its features, its two learners and their stored form."""
