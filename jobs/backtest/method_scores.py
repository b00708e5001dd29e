"""One method's scores, gathered as its issue times go by."""

from collections import Counter, defaultdict

import numpy as np

from jobs.backtest.forecasters import Fit
from jobs.backtest.request import Request
from jobs.runtime.forecasting.replay import Replayed
from sections.clock import HORIZON_SLOTS
from sections.measures import CONGESTED_KMH
from sections.parameters import BottleneckRule
from sections.scoring.bottleneck_scores import BottleneckScores
from sections.scoring.forecast_errors import Scores


class Tally:
    def __init__(self, method: str, fit: Fit, request: Request, rule: BottleneckRule) -> None:
        self.method, self.forecaster, self._fit_note = method, fit.forecaster, fit.note
        self._departures_min = np.array(request.departures_min, np.float64)
        self.speeds = Scores(HORIZON_SLOTS)
        self.trips = Scores(len(self._departures_min))
        """In minutes, by the request's departures."""
        self.bottlenecks, self._rule = BottleneckScores(), rule
        self._errors_by_day: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, HORIZON_SLOTS)))
        self._issues = 0
        self._failures: Counter[str] = Counter()
        self._first_causes: dict[str, str] = {}

    @property
    def label(self) -> str:
        """Never the bare name of a method that gave way."""
        used = self.forecaster.method
        return self.method if used == self.method else f"{self.method} (as {used})"

    @property
    def notes(self) -> list[str]:
        failures = [
            f"in section {section_id}, at {count:,} of {self._issues:,} issue times, {self._first_causes[section_id]}"
            for section_id, count in self._failures.items()
        ]
        return [f"{self.method}: {note}" for note in (self._fit_note, *failures)]

    def mae_by_day(self, step: int) -> dict[int, float]:
        """In km/h, by the date of the issue time; only dates with a measured speed."""
        sums = {day: errors[:, step] for day, errors in self._errors_by_day.items()}
        return {day: float(total / count) for day, (total, count) in sums.items() if count}

    def add(self, issue: Replayed) -> None:
        self._issues += 1
        self.speeds.add(issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh)
        error = np.abs(issue.speed_kmh - issue.measured_kmh)
        day = int(issue.snapshot.clock.day(issue.now))
        self._errors_by_day[day] += np.array([np.nansum(error, axis=0), (~np.isnan(error)).sum(axis=0)])
        self._add_trips(issue)
        self.bottlenecks.add(*issue.bottlenecks(self._rule), issue.measured_kmh)
        for section_id, forecast in issue.forecasts.items():
            if forecast.method != self.forecaster.method:
                self._failures[section_id] += 1
                self._first_causes.setdefault(section_id, forecast.notes[0])

    def _add_trips(self, issue: Replayed) -> None:
        times, measured = issue.travel_times(self._departures_min)
        length_km = np.array([path.length_km.sum() for path in issue.layout.paths])
        congested = 60 * length_km[:, None] < CONGESTED_KMH * measured
        self.trips.add(times.minutes, times.p10, times.p90, measured, congested)
