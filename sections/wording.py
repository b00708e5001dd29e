"""Phrases that messages and reports share."""

from collections.abc import Sequence

_NAMES_LISTED = 20


def pluralise(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 day" or "1,200 days"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str | None, most: int = 60) -> str:
    """Shorten text for a message, and blank out the control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in (text or "")[:most])


def join_names(names: Sequence[str]) -> str:
    """Join names with commas for a message, cutting a long list short."""
    more = f" and {len(names) - _NAMES_LISTED:,} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(map(printable, names[:_NAMES_LISTED])) + more


def and_others(count: int) -> str:
    """Return the sentence that ends a message about the first of `count` similar faults."""
    return f" The same goes for {count - 1:,} more." if count > 1 else ""
