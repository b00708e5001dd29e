"""Incidents on a section's roads, as far as they are known at a given moment."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOTS_PER_HOUR

RECENT_SLOTS = 3 * SLOTS_PER_HOUR
"""An incident that began longer ago than this no longer counts."""


@dataclass(frozen=True, eq=False)
class Incidents:
    """A table of incidents: each array has an entry for each incident."""

    known_from: Ints
    """The first slot after the incident's start."""
    ended_by: Floats
    """The first slot after the incident's end; infinite while the end is not known."""
    carriageway: Ints
    """Index into the section's carriageways."""
    position_km: Floats

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))

    def where(self, keep: Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[keep] for field in fields(self)))

    def known_at(self, now: int) -> Self:
        """Return the recent incidents as known at slot `now`, when only those that are over have an end."""
        recent = self.where((self.known_from <= now) & (self.known_from > now - RECENT_SLOTS))
        ended_by = np.where(recent.ended_by <= now, recent.ended_by, np.inf)
        return type(self)(recent.known_from, ended_by, recent.carriageway, recent.position_km)
