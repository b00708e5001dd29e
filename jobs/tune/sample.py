"""A fixed sample of past forecasts, on which the workers try whole populations of parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np

from cluster.dispatch import Task, TaskFailure
from jobs.runtime.forecasting.plan import ForecastPlan
from jobs.runtime.forecasting.sound_readings import measured_speeds, read_masked_readings
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.history.view import History, SectionContext
from sections.matching.layers import matching_requests
from sections.matching.neighbours import best_distances
from sections.measures import FLOW, INFLOW, OCCUPANCY, OUTFLOW, SPEED
from sections.methods.registry import METHODS
from sections.methods.section_forecast import forecast_section
from sections.parameters import Parameters
from storage.arrays.stored_history import StoredHistory

_Result = TypeVar("_Result")
_DAYS_PER_STRIP = 14


@dataclass(frozen=True, eq=False)
class _Strip:
    """One task's issue times: one section, in the same hour of a run of days.

    Each candidate therefore needs thresholds for that hour alone.
    """

    context: SectionContext
    stored: StoredHistory
    hour: int
    days: Ints
    slots: Ints
    measured_until: int


class TuningSample:
    """About `forecasts` section forecasts, spread over the hours of `days`. Nothing after `days` is seen."""

    def __init__(
        self, workspace: Workspace, plan: ForecastPlan, days: Ints, forecasts: int, seed: int
    ) -> None:
        self._workspace, self.days = workspace, days
        snapshot, random = plan.snapshot, np.random.default_rng(seed)
        layout, end = snapshot.layout(int(days[0])), int(snapshot.clock.midnight(days[-1] + 1))
        runs = np.array_split(days, -(-len(days) // _DAYS_PER_STRIP))
        choices = [
            (section, run)
            for section, run in product(layout.sections, runs)
            if len(section.local) and np.isin(run, snapshot.versions(section).days).any()
        ]
        each_hour = min(max(round(forecasts / (24 * len(runs[0]))), 1), len(choices))
        self._loads, self._strips = layout.loads, []
        for number, choice in enumerate(np.resize(random.permutation(len(choices)), 24 * each_hour)):
            (section, run), hour = choices[choice], number // each_hour
            times_of_day = hour * SLOTS_PER_HOUR + random.integers(SLOTS_PER_HOUR, size=len(run))
            slots = snapshot.clock.slot(run, times_of_day)
            self._strips.append(
                _Strip(plan.context(section), snapshot.stored_history(section), hour, run, slots, end)
            )

    @property
    def slots(self) -> Ints:
        return np.sort(np.concatenate([strip.slots for strip in self._strips]))

    def weights_in_use(self) -> set[str]:
        """Return the names of the weights in [matching] whose sources have readings."""
        return set().union(*self._run("Sources", _weights_in_use))

    def errors(self, label: str, method: str, candidates: Sequence[Parameters]) -> tuple[Floats, Floats]:
        """Return the sums of absolute errors over all horizons, and their counts, each as (candidate, day)."""
        sums = np.zeros((2, len(candidates), len(self.days)))
        by_strip = self._run(label, partial(_strip_errors, method, candidates))
        for strip, of_strip in zip(self._strips, by_strip, strict=True):
            sums[:, :, np.searchsorted(self.days, strip.days)] += of_strip
        return sums[0], sums[1]

    def _run(self, label: str, work: Callable[[_Strip], _Result]) -> list[_Result]:
        """Run `work` on every strip. Results are in the strips' order, so sums do not depend on which worker is
        quicker.
        """
        tasks = [Task(strip.context.section.section_id, partial(work, strip)) for strip in self._strips]
        results = {}
        for task, outcome in self._workspace.run_tasks(label, self._loads, tasks):
            if isinstance(outcome, TaskFailure):
                raise RoadcastError(f"Section {task.section_id} failed: {outcome.cause}")
            results[task] = outcome
        return [results[task] for task in tasks]


def _weights_in_use(strip: _Strip) -> set[str]:
    section, span = strip.context.section, range(strip.slots[0], strip.slots[-1] + 1)
    readings = read_masked_readings(
        strip.context, strip.stored, matching_requests(section), span, hindsight=True
    )
    has_readings = {
        measure: ~np.isnan(
            series.between(span[0] - SLOTS_PER_DAY, span[-1]).mean(np.arange(len(series.request.columns)))
        )
        for measure, series in readings.items()
    }
    sources = {
        "inflow_weight": has_readings[INFLOW],
        "outflow_weight": has_readings[OUTFLOW],
        "flow_weight": has_readings[FLOW],
        "occupancy_weight": has_readings[OCCUPANCY],
        "loop_speed_weight": has_readings[SPEED][~section.is_probe],
        "probe_speed_weight": has_readings[SPEED][section.is_probe],
    }
    return {weight for weight, columns in sources.items() if columns.any()}


def _strip_errors(method: str, candidates: Sequence[Parameters], strip: _Strip) -> Floats:
    """Score every candidate on one strip, as (2, candidate, day): the sums of absolute errors, then their counts."""
    context, past = strip.context, _threshold_slots(strip) if METHODS[method].uses_thresholds else {}
    slots = strip.slots.tolist()
    measured = measured_speeds(context, strip.stored, slots, strip.measured_until)
    span = range(min([slots[0], *past.values()]), slots[-1] + HORIZON_SLOTS + SLOTS_PER_HOUR)
    requests = METHODS[method].reading_requests(context.section)
    readings = read_masked_readings(context, strip.stored, requests, span, hindsight=True)
    sums = np.zeros((2, len(candidates), len(slots)))
    for candidate, parameters in enumerate(candidates):
        tried = replace(context, parameters=parameters)
        best = {
            day: np.tile(best_distances(History(tried, readings, now)), (24, 1)) for day, now in past.items()
        }
        tried = replace(tried, best_distances=best)
        for day, now in enumerate(slots):
            forecast = forecast_section(History(tried, readings, now), method)
            error = np.abs(SPEED.unpack(forecast.scenarios.speeds[0]).T - measured[day])
            sums[:, candidate, day] = np.nansum(error, dtype=np.float64), np.count_nonzero(~np.isnan(error))
    return sums


def _threshold_slots(strip: _Strip) -> dict[int, int]:
    """Return, by day, the slot whose best distances give the strip's thresholds: half past its hour, as in
    `daily`.
    """
    days, first = strip.stored.versions.days, strip.days[0] - strip.context.parameters.matching.threshold_days
    days = days[(days >= first) & (days < strip.days[-1])]
    slots = strip.context.clock.slot(days, strip.hour * SLOTS_PER_HOUR + SLOTS_PER_HOUR // 2)
    return dict(zip(days.tolist(), slots.tolist(), strict=True))
