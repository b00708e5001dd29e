"""Replay a span of past days with each method in turn, and score the forecasts.

Each method is fitted as a live system would have fitted it on the first day. No fitted model is stored.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jobs.backtest.alerts import score_alerts
from jobs.backtest.forecasters import BacktestForecaster, BacktestForecasters
from jobs.backtest.references import ScoringReferences
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import ForecastPlan, update_inputs_and_plan
from jobs.runtime.forecasting.replay import ReplayedForecast, replay
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_DAY, Clock, date_of
from sections.errors import InputError
from sections.measures import CONGESTED_KMH
from sections.methods.registry import get_method
from sections.parameters import BottleneckRule, Parameters
from sections.scoring.alert_scores import AlertSummary
from sections.scoring.bottleneck_scores import BottleneckScores
from sections.scoring.flow_scores import FlowScores
from sections.scoring.forecast_errors import ErrorScores
from sections.scoring.probability_scores import ProbabilityScores
from sections.scoring.range_scores import RangeScores
from sections.wording import pluralise

EVERY_MIN = 30
HORIZONS_MIN = (15, 30, 60, 240, 360)
MAX_DELAY_MIN = 1440
ALL_HORIZONS_MIN = tuple(range(SLOT_MIN, (HORIZON_SLOTS + 1) * SLOT_MIN, SLOT_MIN))


def horizon_to_step(horizon_min: int) -> int:
    """Return the index of the forecast step that ends at a horizon.

    >>> horizon_to_step(5), horizon_to_step(360)
    (0, 71)
    """
    return horizon_min // SLOT_MIN - 1


@dataclass(frozen=True)
class BacktestRequest:
    """What a backtest replays: the days, the methods, the minutes between issue times and the horizons."""

    days: range
    methods: tuple[str, ...]
    every_min: int = EVERY_MIN
    horizons_min: tuple[int, ...] = HORIZONS_MIN
    delay_min: int = 0
    """How long after its interval has ended a reading arrives."""

    def __post_init__(self) -> None:
        for method in self.methods:
            get_method(method)
        if self.every_min not in range(SLOT_MIN, (SLOTS_PER_DAY + 1) * SLOT_MIN, SLOT_MIN):
            raise InputError(f"--every {self.every_min}: give a multiple of 5 minutes, from 5 to 1440.")
        for horizon_min in self.horizons_min:
            if horizon_min not in ALL_HORIZONS_MIN:
                raise InputError(f"--horizons {horizon_min}: give multiples of 5 minutes, from 5 to 360.")
        if not 0 <= self.delay_min <= MAX_DELAY_MIN:
            raise InputError(f"--delay {self.delay_min}: give whole minutes, from 0 to {MAX_DELAY_MIN}.")

    @property
    def delay_slots(self) -> int:
        """How many of the newest intervals a forecast lacks. One that is a minute late is lacking too."""
        return -(-self.delay_min // SLOT_MIN)

    @property
    def departures_min(self) -> tuple[int, ...]:
        """The departures that are scored: at the issue time, and at each horizon.

        The six-hour horizon is left out, as a trip that leaves then has no forecast to drive through.
        """
        return (0, *(minutes for minutes in self.horizons_min if minutes < ALL_HORIZONS_MIN[-1]))

    def issue_slots(self, clock: Clock) -> Ints:
        """Return the issue times: every `every_min` minutes on the local clock, from each midnight."""
        slots = np.arange(*clock.midnight([self.days.start, self.days.stop]))
        return np.asarray(slots[clock.wall_slots(slots) % SLOTS_PER_DAY % (self.every_min // SLOT_MIN) == 0])


class MethodScores:
    """Accumulates all of one method's scores, one issue time after another."""

    def __init__(
        self, method: str, fit: BacktestForecaster, request: BacktestRequest, rule: BottleneckRule
    ) -> None:
        self.method, self.forecaster, self._fit_note = method, fit.forecaster, fit.note
        self._departures_min = np.array(request.departures_min, np.float64)
        self.speeds = ErrorScores(HORIZON_SLOTS)
        self.ranges = RangeScores()
        self.congestion, self.flows = ProbabilityScores(HORIZON_SLOTS), FlowScores(HORIZON_SLOTS)
        self.trips = ErrorScores(len(self._departures_min))
        """Scores of travel times in minutes, for each of the request's departures."""
        self.bottlenecks, self._rule = BottleneckScores(), rule
        self._errors_by_day: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, HORIZON_SLOTS)))
        self._issues = 0
        self._failures: Counter[str] = Counter()
        self._first_causes: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        failures = [
            f"in section {section_id}, at {count:,} of {self._issues:,} issue times, {self._first_causes[section_id]}"
            for section_id, count in self._failures.items()
        ]
        return [f"{self.method}: {note}" for note in (self._fit_note, *failures)]

    def mae_by_day(self, step: int) -> dict[int, float]:
        """Return the mean absolute error at `step` in km/h, by day of issue. Days with no measured speed are left
        out.
        """
        sums = {day: errors[:, step] for day, errors in self._errors_by_day.items()}
        return {day: float(total / count) for day, (total, count) in sums.items() if count}

    def add(self, issue: ReplayedForecast, references: ScoringReferences) -> None:
        self._issues += 1
        self.speeds.add(issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh)
        self.ranges.add(issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh)
        if not np.isnan(issue.congestion_probability).all():
            congested = np.where(np.isnan(issue.measured_kmh), np.nan, issue.measured_kmh < CONGESTED_KMH)
            self.congestion.add(
                issue.congestion_probability, references.usual_congestion(issue.now), congested
            )
        if not np.isnan(issue.flows).all():
            flow, p10, p90 = issue.flows
            self.flows.add(flow, p10, p90, references.counted_flows(issue.now))
        error = np.abs(issue.speed_kmh - issue.measured_kmh)
        day = int(issue.snapshot.clock.day(issue.now))
        self._errors_by_day[day] += np.array([np.nansum(error, axis=0), (~np.isnan(error)).sum(axis=0)])
        self._add_trips(issue)
        self.bottlenecks.add(*issue.bottlenecks(self._rule), issue.measured_kmh)
        for section_id, forecast in issue.forecasts.items():
            if forecast.method != self.forecaster.method:
                self._failures[section_id] += 1
                self._first_causes.setdefault(section_id, forecast.notes[0])

    def _add_trips(self, issue: ReplayedForecast) -> None:
        times, measured = issue.travel_times(self._departures_min)
        length_km = np.array([path.length_km.sum() for path in issue.layout.paths])
        congested = 60 * length_km[:, None] < CONGESTED_KMH * measured
        self.trips.add(times.minutes, times.p10, times.p90, measured, congested)


class Backtest:
    """One backtest and its scores so far. Use it inside `locked_snapshot`.

    Requested dates before the first reading or after the last are left out.
    """

    def __init__(self, workspace: Workspace, snapshot: Snapshot, request: BacktestRequest) -> None:
        self.workspace, self._snapshot = workspace, snapshot
        self.request = replace(request, days=_days_with_readings(snapshot, request.days))
        self.slots: list[int] = self.request.issue_slots(snapshot.clock).tolist()
        self.tallies: dict[str, MethodScores] = {}

    @cached_property
    def plan(self) -> ForecastPlan:
        # Scoring must know the faults of the days that the forecasts reach.
        date_lists = update_date_lists(self.workspace, self._snapshot, self.request.days.stop + 1)
        return update_inputs_and_plan(
            self.workspace, self._snapshot, self.request.days, self.request.methods, date_lists=date_lists
        )

    @cached_property
    def fits(self) -> BacktestForecasters:
        return BacktestForecasters(self.workspace, self.plan.snapshot, self.request.days.start)

    @cached_property
    def alerts(self) -> AlertSummary:
        """The scores of the alerts, which are the same for every method."""
        return score_alerts(self.workspace, self.plan, self.request.days, self.request.delay_slots)

    @property
    def title(self) -> str:
        return f"Backtest of {date_of(self.request.days[0])} to {date_of(self.request.days[-1])}"

    @property
    def schedule_text(self) -> str:
        """The number and spacing of the issue times, and any delay, in words."""
        text = f"{pluralise(len(self.slots), 'issue time')}, every {self.request.every_min} minutes"
        delay_min = self.request.delay_slots * SLOT_MIN
        return f"{text}, with readings {delay_min} minutes late" if delay_min else text

    @property
    def speeds(self) -> dict[str, ErrorScores]:
        return {tally.method: tally.speeds for tally in self.tallies.values()}

    @property
    def ranges(self) -> dict[str, RangeScores]:
        return {tally.method: tally.ranges for tally in self.tallies.values()}

    @property
    def congestion(self) -> dict[str, ProbabilityScores]:
        """The scores of the methods that gave probabilities of congestion."""
        return {t.method: t.congestion for t in self.tallies.values() if t.congestion.reliability()}

    @property
    def flows(self) -> dict[str, FlowScores]:
        """The scores of the methods that forecast flows which were then counted."""
        return {t.method: t.flows for t in self.tallies.values() if t.flows.summary().points}

    @property
    def trips(self) -> dict[str, ErrorScores]:
        return {tally.method: tally.trips for tally in self.tallies.values()}

    @property
    def bottlenecks(self) -> dict[str, BottleneckScores]:
        return {tally.method: tally.bottlenecks for tally in self.tallies.values()}

    @property
    def notes(self) -> list[str]:
        return [note for tally in self.tallies.values() for note in tally.notes]

    def score_method(self, method: str, fit: BacktestForecaster | None = None) -> Iterator[ReplayedForecast]:
        """Yield each issue time's forecast after adding it to `tallies`. Without `fit`, fit the method first."""
        fit, references = fit or self.fits.for_method(method), ScoringReferences(self.plan)
        rule = self.workspace.settings.parameters.bottlenecks
        tally = self.tallies[method] = MethodScores(method, fit, self.request, rule)
        for issue in self.replay(method, tally.forecaster, self.slots):
            tally.add(issue, references)
            yield issue

    def replay(
        self, label: str, forecaster: Forecaster, slots: Sequence[int], parameters: Parameters | None = None
    ) -> Iterator[ReplayedForecast]:
        """Replay `slots` with a progress bar, without scoring them."""
        issues = replay(
            self.workspace,
            self.plan,
            forecaster,
            slots,
            parameters=parameters,
            delay_slots=self.request.delay_slots,
        )
        return self.workspace.progress.track(issues, label, len(slots))


def _days_with_readings(snapshot: Snapshot, asked: range) -> range:
    days = snapshot.days.tolist()
    if not days:
        raise InputError("The store has no readings. Load some with `roadcast ingest PATH`.")
    if not any(day in asked for day in days):
        raise InputError(
            "There are no readings between --from and --to. "
            f"Choose dates that have some; the readings run from {date_of(days[0])} to {date_of(days[-1])}."
        )
    return range(max(asked.start, days[0]), min(asked.stop, days[-1] + 1))
