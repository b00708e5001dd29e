"""Measures of how well modelled flows fit counts: R² and the GEH statistic. NaN on either side means not known."""

from dataclasses import dataclass
from math import nan
from typing import Self

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOTS_PER_HOUR

GOOD_GEH = 5.0
"""The usual limit of the GEH statistic for one link's hourly flow."""


def r_squared(modelled: Floats, counted: Floats) -> float:
    """Return the share of the counts' variance that the model explains. A bias lowers the share.

    The result is NaN if the counts do not vary.

    >>> r_squared(np.array([1.0, 2.0, 4.0, 9.0]), np.array([1.0, 2.0, 3.0, np.nan]))
    0.5
    """
    known = ~(np.isnan(modelled) | np.isnan(counted))
    modelled, counted = modelled[known].astype(np.float64), counted[known].astype(np.float64)
    if not known.any() or counted.min() == counted.max():
        return float("nan")
    return float(1 - np.square(modelled - counted).sum() / np.square(counted - counted.mean()).sum())


def geh(modelled_vph: Floats, counted_vph: Floats) -> Floats:
    """Return the GEH statistic of each hourly flow: NaN where either flow is NaN, and 0 where both are 0.

    >>> geh(np.array([150.0, 0.0, 7.0]), np.array([50.0, 0.0, np.nan])).tolist()
    [10.0, 0.0, nan]
    """
    total = modelled_vph + counted_vph
    values: Floats = np.sqrt(2 * np.square(modelled_vph - counted_vph) / np.where(total == 0, 1, total))
    return values


@dataclass(frozen=True)
class CountFit:
    """How well a day's estimate fits its five-minute counts. Both fields are NaN if there are no counts."""

    r_squared: float
    good_geh_pct: float
    """The percentage of hourly flows whose GEH is below GOOD_GEH."""

    @classmethod
    def of(cls, modelled: Floats, counted: Floats) -> Self:
        """Compare modelled with counted vehicles. Both are (link, slot)."""
        values = geh(*hourly_flows(modelled, counted))
        values = values[~np.isnan(values)]
        return cls(
            r_squared(modelled, counted), float(100 * (values < GOOD_GEH).mean()) if len(values) else nan
        )


def hourly_flows(modelled: Floats, counted: Floats) -> tuple[Floats, Floats]:
    """Return the modelled and the counted flows in vehicles an hour, each (link, hour), from (link, slot).

    Both are scaled up from the slots that were counted. An hour with no counted slot is NaN.
    """
    starts, known = np.arange(0, counted.shape[1], SLOTS_PER_HOUR), ~np.isnan(counted)
    slots = np.add.reduceat(known.astype(float), starts, axis=1)
    scale = SLOTS_PER_HOUR / np.where(slots > 0, slots, np.nan)
    modelled_vph, counted_vph = (
        np.add.reduceat(np.where(known, each, 0), starts, axis=1) * scale for each in (modelled, counted)
    )
    return modelled_vph, counted_vph
