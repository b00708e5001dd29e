"""Tables of text, the same on a page and in a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan


@dataclass(frozen=True)
class Table:
    """The first column names the rows; the others are numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


def number(value: float, decimals: int = 2) -> str:
    return "-" if isnan(value) else f"{value:z.{decimals}f}"
