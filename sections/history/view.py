"""All that is known about a section, and the view of it that ends at an issue time.

Methods are handed only the view. That is what keeps them from seeing the future, live and in replay.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, TypeVarTuple, cast

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_DAY, Clock
from sections.errors import RoadcastError
from sections.health.faults import NO_SPANS, Spans
from sections.history.calendar import Calendar
from sections.history.date_list import DateList
from sections.history.incidents import Incidents
from sections.history.readings import Readings, Series
from sections.history.weather import Weather
from sections.learning.model import Model
from sections.measures import Measure
from sections.network.global_section import GlobalSection
from sections.parameters import Parameters

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class SectionContext:
    """What is known about a section apart from its readings. Small enough to travel with each task."""

    section: GlobalSection
    clock: Clock
    parameters: Parameters
    calendar: Calendar
    dates: DateList
    weather: Weather
    best_distances: Mapping[int, Floats] = field(default_factory=dict)
    """By day, the distance of the best match as (hour, local section). These set the rematch threshold."""
    incidents: Incidents = field(default_factory=Incidents.none)
    faults: Spans = field(default_factory=NO_SPANS.copy)
    has_closures: bool = False
    """Whether a closure may lie on the section's roads. It only saves work: methods do not see closures."""
    needs_flows: bool = True
    """Whether anything will read a forecast of flows. It too only saves work."""
    daily_cache: dict[Hashable, Any] = field(default_factory=dict, init=False)
    """The results that `cached_per_day` has stored."""


def cached_per_day(
    function: "Callable[[History, *_Arguments], _Result]",
) -> "Callable[[History, *_Arguments], _Result]":
    """Cache a function of a `History` for each day and set of arguments.

    The function must depend only on dates before today. A replay then computes its result once for each day.
    """

    @wraps(function)
    def cached(history: "History", *arguments: *_Arguments) -> _Result:
        known, key = history._context.daily_cache, (function, history.today, arguments)
        if key not in known:
            known[key] = function(history, *arguments)
        return cast(_Result, known[key])

    return cached


def cached_per_issue(
    function: "Callable[[History, *_Arguments], _Result]",
) -> "Callable[[History, *_Arguments], _Result]":
    """Cache a function of a `History` among the views that share an `issue_cache`. It must not use the model."""

    @wraps(function)
    def cached(history: "History", *arguments: *_Arguments) -> _Result:
        known, key = history._issue_cache, (function, history.now, arguments)
        if key not in known:
            known[key] = function(history, *arguments)
        return cast(_Result, known[key])

    return cached


class History:
    """A section as it was known at slot `now`: only intervals that had ended, and only earlier dates.

    Views that differ only in their model may be given one `issue_cache`, so that they compute their features once.
    """

    def __init__(
        self,
        context: SectionContext,
        readings: Mapping[Measure, Readings],
        now: int,
        model: Model | None = None,
        issue_cache: dict[Hashable, Any] | None = None,
    ) -> None:
        self._issue_cache = {} if issue_cache is None else issue_cache
        self._context, self._readings, self._model = context, readings, model
        self._views: dict[Measure, Readings] = {}
        self._series: dict[Measure, Series] = {}
        self.section, self.clock, self.parameters = context.section, context.clock, context.parameters
        self.calendar = context.calendar
        """Weekends and holidays are known in advance, so a method may ask about any day."""
        self.has_closures, self.needs_flows = context.has_closures, context.needs_flows
        self.now = now
        self.today, self.slot_of_day = divmod(int(self.clock.wall_slots(now)), SLOTS_PER_DAY)

    def rewound(self, slots: int) -> "History":
        """Return the view as it was some slots earlier, without a model."""
        return (
            History(self._context, self._readings, self.now - slots, None, self._issue_cache)
            if slots
            else self
        )

    def readings(self, measure: Measure) -> Readings:
        """Return a measure's readings, from the start of the history up to the issue time."""
        if measure not in self._views:
            readings = self._readings[measure]
            days = readings.request.days_to_load(self.parameters.dates.history_days)
            self._views[measure] = readings.between((self.today - days) * SLOTS_PER_DAY, self.now)
        return self._views[measure]

    def series(self, measure: Measure) -> Series:
        """Return the same readings as one series."""
        if measure not in self._series:
            self._series[measure] = self.readings(measure).as_one_series()
        return self._series[measure]

    @property
    def model(self) -> Model:
        """The trained model. A model that was trained on today or a later date is refused."""
        if self._model is None or self._model.last_day >= self.today:
            raise RoadcastError("no model has been trained on earlier dates only")
        return self._model

    @property
    def incidents(self) -> Incidents:
        """The recent incidents, as known at the issue time."""
        return self._context.incidents.known_at(self.now)

    def precipitation_mm(self, slots: int) -> float:
        """Return the precipitation on the wettest road within the last `slots`."""
        return self._context.weather.precipitation_before(self.now, slots)

    @property
    @cached_per_day
    def day_type(self) -> int:
        """Today's type, as an index into DAY_TYPES."""
        return int(self.calendar.day_types(self.today))

    @cached_property
    def weather(self) -> int:
        """Today's weather so far, as an index into WEATHERS, or UNKNOWN."""
        return self._context.weather.classify_day(self.today, self.now, self.parameters.dates.wet_mm)

    @property
    @cached_per_day
    def usable_dates(self) -> DateList:
        """The dates before today that lie within the history and are healthy enough to use."""
        rules = self.parameters.dates
        earlier = self._context.dates.between(self.today - rules.history_days, self.today)
        return earlier.where(earlier.usable(rules.usable_share))

    def same_time(self, days: Ints) -> Ints:
        """Return the slot on each of the days at which the wall clock showed what it shows now."""
        return self.clock.slot(days, self.slot_of_day)

    def times_of_day(self, offsets: Ints) -> Ints:
        """Return the wall-clock time at some offsets from now, in slots from today's midnight."""
        return self.clock.wall_slots(self.now + offsets) - self.today * SLOTS_PER_DAY

    def same_times(self, days: Ints, offsets: Ints) -> Ints:
        """Return `same_time` for some offsets from now, as (day, offset).

        The clocks may change today, on the other days, or both.
        """
        return self.clock.slots_on_days(days, self.times_of_day(offsets))

    def past_best_distances(self) -> list[Floats]:
        """Return the best matches' distances on each recent date, as (hour, local section)."""
        known = self._context.best_distances
        days = range(self.today - self.parameters.matching.threshold_days, self.today)
        return [known[day] for day in days if day in known]
