"""The search for analogs: the past moments at which a detector and its surroundings looked most like now.

A candidate is a past date at today's time of day, or a little earlier or later. Unlike Mk-NN, which picks
dates for a whole local section, each detector picks its own candidates, and recent readings weigh more.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOT_MIN
from sections.compiling import compiled
from sections.history.date_list import is_day_off
from sections.history.nan_statistics import moving_average
from sections.history.view import History, cached_per_day
from sections.matching.distance import add_squared_gaps
from sections.measures import SPEED
from sections.methods.contract import MatchedDate
from sections.parameters import Analog

_SCENARIO_COUNT = 8
_MAX_MATCHES = 20
_UNMATCHED_KMH = 100.0
"""The distance of a moment that shares no reading with now. Among such moments, the newer come first."""
_SMOOTHING_WEIGHTS = (1, 2, 1)
"""The weights of the moving average that smooths past speeds."""


@dataclass(frozen=True, eq=False)
class Analogs:
    """The result of a search.

    Candidate c is the date `days[c // len(shifts)]` at the shift `shifts[c % len(shifts)]`.
    """

    days: Ints
    """The dates that were searched, oldest first."""
    shifts: Ints
    """In slots, relative to the time of day of the issue time."""
    nearest: Ints
    """(rank, detector): the indices of each detector's analogs among the candidates, best first."""
    distance_kmh: Floats
    """(detector, candidate): the distance, before the penalties for age and day type."""

    def slots(self, history: History, candidates: Ints, offsets: Ints) -> Ints:
        """Return the past slots that correspond to `offsets` slots from now, as (candidate, offset)."""
        date, shift = np.divmod(candidates, len(self.shifts))
        return history.same_times(self.days[date], offsets) + self.shifts[shift, None]

    def speeds(self, history: History, offsets: Ints) -> Floats:
        """Return smoothed speeds in km/h `offsets` slots after the analogs, as (rank, offset, detector)."""
        is_used = np.bincount(self.nearest.ravel()) > 0
        (used,), places = is_used.nonzero(), is_used.cumsum() - 1
        past = moving_average(
            history.series(SPEED), SPEED.scale, self.slots(history, used, offsets), _SMOOTHING_WEIGHTS
        )
        return _gather_analogs(past, places[self.nearest])

    def top_dates(self, history: History, lag_slots: int = 0) -> tuple[tuple[MatchedDate, ...], Floats]:
        """Summarise the detectors' analogs as whole dates for each local section.

        Returns the matches to publish, which are the dates used most often, listed nearest first; and the
        next six hours of speeds on the eight most used dates, as (scenario, step, detector). Those hours
        start `lag_slots` after the history's end.
        """
        section, shifts, matches = history.section, len(self.shifts), []
        scenarios = np.full((_SCENARIO_COUNT, HORIZON_SLOTS, len(section.local)), np.nan, np.float32)
        for local, section_id in enumerate(section.local_sections):
            (columns,) = (section.local == local).nonzero()
            uses = np.bincount(self.nearest[:, columns].ravel() // shifts, minlength=len(self.days))
            by_shift = self.distance_kmh[columns].mean(axis=0).reshape(len(self.days), shifts)
            distance = by_shift.min(axis=1)
            most_used = np.lexsort((distance, -uses))
            chosen = (most_used * shifts + by_shift.argmin(axis=1)[most_used])[:_SCENARIO_COUNT]
            slots = self.slots(history, chosen, HORIZON_STEPS + lag_slots)
            futures = moving_average(history.series(SPEED), SPEED.scale, slots, _SMOOTHING_WEIGHTS)
            scenarios[: len(chosen), :, columns] = futures[:, :, columns]
            listed = most_used[: min(_MAX_MATCHES, np.count_nonzero(uses))]
            listed = listed[distance[listed].argsort(kind="stable")]
            weights = uses[listed] / max(uses[listed].sum(), 1)
            rows = zip(self.days[listed].tolist(), distance[listed].tolist(), weights.tolist(), strict=True)
            matches += [MatchedDate(section_id, rank, *row) for rank, row in enumerate(rows, 1)]
        return tuple(matches), scenarios


def find_analogs(history: History, settings: Analog) -> Analogs:
    """Find each detector's nearest candidates, by the weighted root mean square gap in speed.

    On a working day the search is among working days, and on a day off among days off; if there are none,
    among all dates. Older dates, and dates of another day type, must be nearer to win.
    """
    days, shifts, cost = _candidates(history, settings)
    starts = (history.same_time(days)[:, None] + shifts).ravel()
    series = history.series(SPEED)
    row_weights = _row_weights(settings, series.step)
    windows = series.rows_ended_by(np.append(starts, history.now)) - len(row_weights)
    columns = history.section.road_columns
    own = np.zeros((2, len(columns), len(starts)), np.float32)
    add_squared_gaps(series.values, windows[-1], windows[:-1], row_weights, columns, own[0].T, own[1].T)
    squared, shared = (
        _mix_with_neighbours(
            sums, history.section.carriageway, settings.surroundings_detectors, settings.section_share
        )
        for sums in own
    )
    with np.errstate(invalid="ignore"):
        distance_kmh = np.sqrt(squared / shared) / SPEED.scale
    distance_kmh[np.isnan(distance_kmh)] = _UNMATCHED_KMH
    nearest = np.zeros((min(settings.neighbours, len(starts)), len(columns)), np.int64)
    # A little is added so that cost also orders the dates that match exactly.
    _cheapest_candidates((distance_kmh + 0.01) * cost, nearest)
    return Analogs(days, shifts, nearest, distance_kmh)


@cached_per_day
def _candidates(history: History, settings: Analog) -> tuple[Ints, Ints, Floats]:
    """Return the dates to search, the shifts, and for each candidate the factor by which its distance is raised."""
    dates = history.usable_dates
    alike = dates.where(is_day_off(dates.day_type) == is_day_off(history.day_type))
    dates = (alike if len(alike.day) else dates).where(slice(-settings.dates, None))
    shift = settings.shift_min // SLOT_MIN
    shifts = np.unique([-shift, 0, shift])
    cost = (1 + (history.today - dates.day) / settings.ageing_days).astype(np.float32)
    cost[dates.day_type != history.day_type] *= settings.other_type_cost
    return dates.day, shifts, np.repeat(cost, len(shifts))


@lru_cache(maxsize=16)
def _row_weights(settings: Analog, step: int) -> Floats:
    """Return the weight of each interval of the window, oldest first."""
    age_min = np.arange(-(-settings.window_min // (SLOT_MIN * step)))[::-1] * step * SLOT_MIN
    return np.asarray(np.exp(-age_min / settings.recency_min) + settings.least_weight, np.float32)


@compiled
def _mix_with_neighbours(sums: Floats, carriageway: Ints, reach: float, section_share: float) -> Floats:
    """Mix each detector's (detector, candidate) sums with those of its neighbours and of the whole section.

    A neighbour n places along the carriageway weighs exp(−n / reach). One pass in each direction adds these
    up.
    """
    detectors, candidates = sums.shape
    mixed, running = np.empty(sums.shape, np.float32), np.empty(candidates, np.float32)
    section_total = np.empty(candidates, np.float32)
    for candidate in range(candidates):
        running[candidate] = section_total[candidate] = 0
    fade = np.float32(np.exp(-1 / reach))
    own, shared = (
        np.float32((1 - section_share) * (1 - fade) / (1 + fade)),
        np.float32(section_share / detectors),
    )
    for detector in range(detectors):
        decay = fade if detector and carriageway[detector] == carriageway[detector - 1] else np.float32(0)
        row, out = sums[detector], mixed[detector]
        for candidate in range(candidates):
            out[candidate] = decay * running[candidate]
            running[candidate] = out[candidate] + row[candidate]
            section_total[candidate] += row[candidate]
    for detector in range(detectors - 1, -1, -1):
        follows = detector < detectors - 1 and carriageway[detector] == carriageway[detector + 1]
        decay, row, out = fade if follows else np.float32(0), sums[detector], mixed[detector]
        for candidate in range(candidates):
            running[candidate] = decay * running[candidate] + row[candidate]
            out[candidate] = own * (out[candidate] + running[candidate]) + shared * section_total[candidate]
    return mixed


@compiled
def _cheapest_candidates(cost: Floats, nearest: Ints) -> None:
    """Fill `nearest`, (rank, detector), with each detector's cheapest candidates. A tie goes to the later one."""
    count = len(nearest)
    best = np.empty(count, np.float32)
    for detector in range(len(cost) if count else 0):
        chosen = nearest[:, detector]
        for place in range(count):
            best[place] = np.inf
        for candidate in range(cost.shape[1] - 1, -1, -1):
            value, place = cost[detector, candidate], count - 1
            if value >= best[place]:
                continue
            while place and best[place - 1] > value:
                best[place], chosen[place] = best[place - 1], chosen[place - 1]
                place -= 1
            best[place], chosen[place] = value, candidate


@compiled
def _gather_analogs(past: Floats, places: Ints) -> Floats:
    """Gather (rank, offset, detector) from (candidate, offset, detector), by `places[rank, detector]`."""
    picked = np.empty((len(places), past.shape[1], past.shape[2]), np.float32)
    for rank in range(len(places)):
        for offset in range(past.shape[1]):
            for detector in range(past.shape[2]):
                picked[rank, offset, detector] = past[places[rank, detector], offset, detector]
    return picked
