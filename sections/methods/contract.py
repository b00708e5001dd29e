"""The contract of a forecasting method, and the types that it returns.

A method forecasts the speeds of one global section at one issue time. It is a function:

    def my_method(history: History) -> SpeedEstimate

`persistence.py` is the shortest example.

Axes and units
--------------
- detector: the section's loops and probes, in the order of `history.section.road_columns`. Gates have no speed.
- step: the 72 (`HORIZON_SLOTS`) five-minute intervals of the next six hours. Step 0 starts at the issue time,
  which is slot `history.now`, so step s ends 5 × (s + 1) minutes ahead.
- scenario: as many as the method likes, but at least one.
- Speeds are float32 in km/h, and NaN means unknown.

Input
-----
`history.readings(measure)` gives the measures that the method's registry entry requests, and no others. Readings
that the health checks mask are missing, like those that never came. Any detector, and any date, may have no
readings at all; a method must then return NaN, not raise. `history.parameters` has the settings.

No peeking
----------
The History ends at the issue time. It holds only the intervals that had ended, the weather and incidents that
were known, and a model trained on earlier dates. A method must use nothing else: no I/O, no clock, no unseeded
random numbers, no state from an earlier call. It must not write to the History's arrays, which later forecasts
share. A backtest then gives the same forecast as a live cycle, on any worker.

Output
------
    speed_kmh       (step, detector)             the forecast; NaN where the method has no answer
    scenarios_kmh   (scenario, step, detector)   ways that the six hours might go; NaN follows the forecast
    range_kmh       two of (step, detector)      optional: p10 and p90, if not those of the scenarios
    congestion_probability   (step, detector)    optional: the probability that the speed is below 60 km/h
    flows           (3, step, detector)          optional: vehicles in five minutes, then their p10 and p90
    matches                                      optional: the past dates that each local section drew on
    notes                                        optional: sentences for the operator, such as why data was lacking

What is done with the result
----------------------------
`section_forecast.forecast_section` turns the SpeedEstimate into a SectionForecast:

1. It fills each NaN of `speed_kmh` from the historical profile, in place, so that array must be the method's own.
2. It takes p10 and p90, widens them to include the forecast, and scales them by the calibration, if there is one.
3. It clips all speeds to between 1 and 200 km/h, and packs them as int16 with the detector before the step.

If the method's model has a network model, `network_blend.py` then blends all the sections' forecasts with it.
The queues at closures are added, and travel times and bottlenecks are computed from the forecast and from each
scenario. If a method raises, its fallback forecasts that section. Without a fallback the section is recorded as
failed, and the others are published.

Registering a method
--------------------
Put the function in a new file of this package, cite its paper there, and add a line to `registry.METHODS`. The
line says which readings the method requests, if it needs more than speeds. Cycles, backtests, calibration and
scores then work with the method, and the tests of no peeking run on it.
"""

from dataclasses import dataclass

from sections.arrays import Bools, Floats, Packed
from sections.learning.network_model import RecentTraffic

OBSERVED_SLOTS = 13
"""Enough to hold two readings, even of a detector that reports once an hour."""


@dataclass(frozen=True)
class MatchedDate:
    """A past date that a local section's forecast came from."""

    section_id: str
    """The local section."""
    rank: int
    """1 for the nearest date."""
    day: int
    distance: float
    """By the method's own measure, so not comparable between methods."""
    weight: float
    """The date's share among the local section's matches, which add up to 1."""


@dataclass(frozen=True, eq=False)
class SpeedEstimate:
    """What a method returns for one global section. Cells that the method cannot forecast are NaN."""

    speed_kmh: Floats
    """(step, detector), for the section's loops and probes."""
    scenarios_kmh: Floats
    """(scenario, step, detector): each scenario is one way that the next six hours might go."""
    matches: tuple[MatchedDate, ...] = ()
    notes: tuple[str, ...] = ()
    range_kmh: tuple[Floats, Floats] | None = None
    """p10 and p90 before calibration, each (step, detector). If None, they are the scenarios' quantiles."""
    congestion_probability: Floats | None = None
    """(step, detector): the probability that the speed is below CONGESTED_KMH."""
    flows: Floats | None = None
    """(3, step, detector): vehicles in five minutes, then their p10 and p90. NaN for a detector without counts."""
    recent: RecentTraffic | None = None
    """What the network model needs from the section, if the method's model has one."""


@dataclass(frozen=True, eq=False)
class SpeedScenarios:
    """The packed speeds of a forecast and its scenarios, from which travel times are computed."""

    speeds: Packed
    """(1 + scenario, detector, step): the forecast first, then its scenarios."""
    free_flow: Packed
    """(detector,): the free-flow speed."""


@dataclass(frozen=True)
class NewestInterval:
    """The last interval in which a section measured any speed."""

    end: int
    """The slot at which the interval ended."""
    step: int
    """The interval's length, in slots."""

    def overdue_slots(self, now: int) -> int:
        """Return by how many slots the next reading is late. An hourly one is due when its hour has ended."""
        return max(now - self.end - self.step + 1, 0)


@dataclass(frozen=True, eq=False)
class ObservedSpeeds:
    """The last `OBSERVED_SLOTS` measured speeds and the usual ones, as (detector, slot) with the newest last."""

    speed_kmh: Floats
    usual_kmh: Floats


@dataclass(frozen=True, eq=False)
class Counts:
    """What the model of a closure needs beside the forecast flows, in vehicles in five minutes."""

    recent: Floats
    """(detector,): the mean of the last quarter of an hour."""
    usual: Floats
    """(detector, step)."""


@dataclass(frozen=True, eq=False)
class SectionForecast:
    """A SpeedEstimate with its gaps filled and its range calibrated, packed as int16 for storing.

    Only a detector that has reported no speed in the whole history is missing.
    """

    method: str
    scenarios: SpeedScenarios
    p10: Packed
    """(detector, step): the low end of the range."""
    p90: Packed
    """(detector, step): the high end of the range."""
    matches: tuple[MatchedDate, ...]
    notes: tuple[str, ...]
    newest: NewestInterval | None
    """None if the section has no speeds at all."""
    congestion_probability: Floats | None = None
    """(detector, step), if the method gives one. NaN for a detector without it."""
    flows: Floats | None = None
    """(3, detector, step): vehicles in five minutes, then their p10 and p90. NaN for a detector without counts."""
    recent: RecentTraffic | None = None
    """Set until the forecast has been blended with the network model's."""
    usual: Packed | None = None
    """(detector, step): the usual speeds."""
    observed: ObservedSpeeds | None = None
    counts: Counts | None = None
    """Only if the method forecasts flows, and the section's roads have a closure."""
    modelled: Bools | None = None
    """(detector, step): which speeds the queue at a closure has lowered. None if it has lowered none."""
