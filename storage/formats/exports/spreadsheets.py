"""Keeping a spreadsheet from running text in a CSV file as a formula."""

import re

FORMULA = r"^'*\s*[=+\-@]|^'*[\t\r]"
"""Also text that only looks guarded, so that taking one apostrophe off gives back what was written."""
NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def as_text(cell: str) -> str:
    """
    >>> [as_text(cell) for cell in ("=1+1", "-5", "a-b")]
    ["'=1+1", '-5', 'a-b']
    """
    return f"'{cell}" if re.search(FORMULA, cell) and not re.fullmatch(NUMBER, cell) else cell
