"""What the user tells us because a file does not."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    timezone: str | None = None
    """The zone of times that have no offset."""
    speed_unit: Literal["kmh", "mph"] | None = None
    """The unit of a bare `speed` column."""
