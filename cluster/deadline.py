"""The time by which tasks must have ended."""

import time
from dataclasses import dataclass, field, replace
from typing import Self


@dataclass(frozen=True)
class Deadline:
    seconds: float
    started: float = field(default_factory=time.monotonic)

    @property
    def left_s(self) -> float:
        return max(self.started + self.seconds - time.monotonic(), 0)

    def halved(self) -> Self:
        return replace(self, seconds=self.seconds / 2)


NO_DEADLINE = Deadline(float("inf"))
