"""The outlook: the speeds and travel times of the coming week, from the calendar and earlier dates."""
