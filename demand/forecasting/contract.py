"""The contract of an O-D method: what a method is given, and what it must return.

A method is a function from a `DemandHistory` to a `DemandForecast`. To add a method, write it in a file of
its own and name it in `registry.DEMAND_METHODS`.

What a method is given:
- The history ends at `history.now`, the period that is about to begin. It is a method's only source of
  data, so no method can see the future, live or in a backtest.
- `history.window` and `history.horizon` are offsets from `now`, in periods: negative for the recent past,
  and from 0 for the steps to forecast.
- Any period may be missing, even the whole window, and there may be no earlier date. A method must not fail
  for lack of data.

What a method returns:
- `trips` is (step, origin, destination), with one step for each of `history.horizon` and the zones in the
  order of `history.zones`. The unit is trips that start in the period. No value is negative.
- A step that the method cannot forecast is NaN throughout. `registry.forecast_demand` fills such steps from
  the historical profile, in place, says so in the notes, and drops the ranges.
- `weights`, `ranges` and `notes` are optional.

A method does no I/O, and returns the same forecast for the same history on any worker.

The methods in `registry.COUNT_METHODS` read live detector counts in place of today's demand. Such a method
returns only each pair's relative change from history, as a (pair,) array, and
`demand.estimation.live_counts.forecast_from_counts` turns that change into a `DemandForecast`.
"""

from dataclasses import dataclass, field

from sections.arrays import Floats

STALE_NOTE = "nothing is known of the last hours, so this is what is usual"


@dataclass(frozen=True, eq=False)
class DemandRanges:
    """The 80% ranges of a forecast, in trips. The first axis of each array is p10 and p90."""

    zone_totals: Floats
    """(2, step, 2, zone): each zone's entries and exits."""
    total: Floats
    """(2, step): the trips of all pairs together."""


@dataclass(frozen=True, eq=False)
class DemandForecast:
    """The result of an O-D method."""

    trips: Floats
    """(step, origin, destination). A method leaves NaN in a step that it cannot forecast."""
    weights: dict[int, float] = field(default_factory=dict)
    """The weight of each past day that the forecast was made from, the most similar day first."""
    ranges: DemandRanges | None = None
    notes: tuple[str, ...] = ()
    """Remarks for the user, such as that a fallback was used."""
