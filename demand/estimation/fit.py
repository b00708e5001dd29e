"""How well a day's estimate fits five-minute counts."""

from dataclasses import dataclass
from math import nan
from typing import Self

import numpy as np

from demand.goodness_of_fit import GOOD_GEH, geh, r_squared
from sections.arrays import Floats
from sections.clock import SLOTS_PER_HOUR


@dataclass(frozen=True)
class Fit:
    """NaN without counts."""

    r_squared: float
    good_geh_pct: float
    """Of the hourly flows."""

    @classmethod
    def of(cls, modelled: Floats, counted: Floats) -> Self:
        """Both are (link, slot)."""
        values = geh(*hourly(modelled, counted))
        values = values[~np.isnan(values)]
        return cls(
            r_squared(modelled, counted), float(100 * (values < GOOD_GEH).mean()) if len(values) else nan
        )


def hourly(modelled: Floats, counted: Floats) -> tuple[Floats, Floats]:
    """(link, hour) vehicles, each over the slots that were counted; NaN for an hour with none."""
    starts, known = np.arange(0, counted.shape[1], SLOTS_PER_HOUR), ~np.isnan(counted)
    slots = np.add.reduceat(known.astype(float), starts, axis=1)
    scale = SLOTS_PER_HOUR / np.where(slots > 0, slots, np.nan)
    own, measured = (
        np.add.reduceat(np.where(known, each, 0), starts, axis=1) * scale for each in (modelled, counted)
    )
    return own, measured
