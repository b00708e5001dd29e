"""Phrases that messages and reports share."""


def pluralise(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 day" or "1,200 days"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
