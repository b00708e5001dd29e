"""Builders of small Histories from plain arrays, for the tests of matching and of the methods."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date

import numpy as np

from sections.arrays import Floats
from sections.clock import Clock, day_of
from sections.history.calendar import Calendar
from sections.history.date_list import DateList
from sections.history.readings import ReadingRequest, Readings, Series
from sections.history.view import History, SectionContext
from sections.history.weather import UNKNOWN, Weather
from sections.matching.layers import matching_requests
from sections.measures import FLOW, INFLOW, OCCUPANCY, OUTFLOW, SPEED, Measure
from sections.network.elements import Detector, Kind
from sections.network.global_section import GlobalSection, global_sections
from sections.parameters import Dates, Matching, Parameters

MONDAY = day_of(date(2024, 1, 1))
"""Day 0 of every history here."""
DAY = 288
NOON = 144
KINDS: dict[str, Kind] = {"L": "loop", "P": "probe"}


def make_section(*local_sections: str, gates: int = 0) -> GlobalSection:
    """Build a section of one carriageway.

    ("LL", "LP") is two loops in local section s0, then a loop and a probe in s1.
    """
    members = [(f"s{i}", KINDS[letter]) for i, letters in enumerate(local_sections) for letter in letters]
    on_road = [
        Detector(f"d{km}", kind, "A", "N", km, True, local_section=local, global_section="g")
        for km, (local, kind) in enumerate(members)
    ]
    off_road = [Detector(f"gate{km}", "gate", "A", "N", km, True, global_section="g") for km in range(gates)]
    return global_sections(on_road + off_road, [])[0]


def daily(*levels: float | Sequence[float]) -> Floats:
    """Return (slot, column) readings that are constant through each day.

    Each argument is one day's level, or a level for each column.
    """
    return np.repeat(np.array(levels, np.float64).reshape(len(levels), -1), DAY, axis=0)


def make_readings(measure: Measure, by_step: Mapping[int, Floats], first_slot: int = 0) -> Readings:
    """Build Readings from arrays of (interval, column) in real units, keyed by their interval's length in slots."""
    series = [Series(measure.pack(np.array(by_step[step])), first_slot, step) for step in sorted(by_step)]
    return Readings(ReadingRequest(measure, np.arange(series[0].values.shape[1])), tuple(series))


def make_history(
    speed: Floats,
    *,
    occupancy: Floats | None = None,
    flow: Floats | None = None,
    inflow: Floats | None = None,
    outflow: Floats | None = None,
    section: GlobalSection | None = None,
    now: int | None = None,
    step: int = 1,
    holidays: Collection[int] = (),
    working_days: Collection[int] = (),
    weather: Mapping[int, int] | None = None,
    health: Mapping[int, float] | None = None,
    best_distances: Mapping[int, Floats] | None = None,
    dates: Dates | None = None,
    matching: Matching | None = None,
    timezone: str = "UTC",
    first_day: int = MONDAY,
) -> History:
    """Build a History from readings in real units.

    Days and slots count from the midnight of `first_day`; `now` is by default noon of the last day.

    Readings are (interval, loop or probe), or (interval, gate) for inflow and outflow. Unless
    told otherwise, the section is one local section of loops, and days are healthy.
    """
    gates = max((values.shape[1] for values in (inflow, outflow) if values is not None), default=0)
    section = section or make_section("L" * speed.shape[1], gates=gates)
    clock = Clock(timezone)
    first_slot = int(clock.midnight(first_day))
    given = {SPEED: speed, OCCUPANCY: occupancy, FLOW: flow, INFLOW: inflow, OUTFLOW: outflow}
    readings = {}
    for request in matching_requests(section):
        values = given[request.measure]
        series: tuple[Series, ...] = ()
        if values is not None:
            needed = values if request.measure in (INFLOW, OUTFLOW) else values[:, request.columns]
            series = (Series(np.ascontiguousarray(request.measure.pack(needed)), first_slot, step),)
        readings[request.measure] = Readings(request, series)

    days = first_day + np.arange(-(-len(speed) * step // DAY))
    calendar = Calendar(*(frozenset(first_day + day for day in each) for each in (holidays, working_days)))
    classes = np.array([(weather or {}).get(day, UNKNOWN) for day in range(len(days))])
    shares = np.array([(health or {}).get(day, 1.0) for day in range(len(days))])
    context = SectionContext(
        section=section,
        clock=clock,
        parameters=Parameters(dates or Dates(), matching or Matching()),
        calendar=calendar,
        dates=DateList(days, calendar.day_types(days), classes, shares),
        weather=_daily_classes(clock, dict(zip(days.tolist(), classes.tolist(), strict=True))),
        best_distances={first_day + day: best for day, best in (best_distances or {}).items()},
    )
    return History(context, readings, int(clock.slot(days[-1], NOON)) if now is None else first_slot + now)


def _daily_classes(clock: Clock, by_day: Mapping[int, int]) -> Weather:
    days = np.array([day for day, given in by_day.items() if given != UNKNOWN], np.int64)
    given = np.array([by_day[day] for day in days.tolist()], np.int64)
    no_mm = np.full(len(days), np.nan)
    return Weather(
        days, np.zeros_like(days), clock.midnight(days + 1), np.ones(len(days), bool), given, no_mm, no_mm
    )
