"""For each detector, the past moments at which it and its surroundings looked most like now."""

from dataclasses import dataclass

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOT_MIN
from sections.compiling import compiled
from sections.history.date_list import is_day_off
from sections.history.nan_statistics import smoothed
from sections.history.view import History
from sections.matching.distance import add_squared_gaps
from sections.measures import SPEED
from sections.methods.contract import Match
from sections.parameters import Analog

SCENARIOS = 8
_MOST_MATCHES = 20
_UNMATCHED_KMH = 100.0
"""The distance of a moment that shares no reading with now. Among such, the newer come first."""
_TAPS = (1, 2, 1)


@dataclass(frozen=True, eq=False)
class Analogs:
    days: Ints
    """The dates that were searched. Each gives a candidate moment for each shift, one after the other."""
    shifts: Ints
    """In slots, from the time of day that it is now."""
    nearest: Ints
    """(rank, detector): candidates."""
    distance_kmh: Floats
    """(detector, candidate)."""

    def slots(self, history: History, candidates: Ints, offsets: Ints) -> Ints:
        """(candidate, offset): those that stand for some slots from now."""
        date, shift = np.divmod(candidates, len(self.shifts))
        return history.same_times(self.days[date], offsets) + self.shifts[shift, None]

    def speeds(self, history: History, offsets: Ints) -> Floats:
        """(rank, offset, detector): what each detector measured some slots after its analogs."""
        used, places = np.unique(self.nearest, return_inverse=True)
        past = smoothed(history.series(SPEED), SPEED.scale, self.slots(history, used, offsets), _TAPS)
        return _pick(past, places.reshape(self.nearest.shape))

    def explain(self, history: History) -> tuple[tuple[Match, ...], Floats]:
        """The dates that each local section drew on most, and its heaviest dates as (scenario, step, detector)."""
        section, shifts, matches = history.section, len(self.shifts), []
        scenarios = np.full((SCENARIOS, HORIZON_SLOTS, len(section.local)), np.nan, np.float32)
        for local, section_id in enumerate(section.local_sections):
            columns = np.flatnonzero(section.local == local)
            uses = np.bincount(self.nearest[:, columns].ravel() // shifts, minlength=len(self.days))
            by_shift = self.distance_kmh[columns].mean(axis=0).reshape(len(self.days), shifts)
            distance = by_shift.min(axis=1)
            heaviest = np.lexsort((distance, -uses))
            chosen = (heaviest * shifts + by_shift.argmin(axis=1)[heaviest])[:SCENARIOS]
            slots = self.slots(history, chosen, HORIZON_STEPS)
            futures = smoothed(history.series(SPEED), SPEED.scale, slots, _TAPS)
            scenarios[: len(chosen), :, columns] = futures[:, :, columns]
            listed = heaviest[: min(_MOST_MATCHES, np.count_nonzero(uses))]
            listed = listed[np.argsort(distance[listed], kind="stable")]
            weights = uses[listed] / max(uses[listed].sum(), 1)
            rows = zip(self.days[listed].tolist(), distance[listed].tolist(), weights.tolist(), strict=True)
            matches += [Match(section_id, rank, *row) for rank, row in enumerate(rows, 1)]
        return tuple(matches), scenarios


def find_analogs(history: History, rules: Analog) -> Analogs:
    """Searches working days for a working day, and days off for a day off."""
    dates = history.usable_dates
    alike = dates.where(is_day_off(dates.day_type) == is_day_off(history.day_type))
    dates = (alike if len(alike.day) else dates).where(slice(-rules.dates, None))
    shift = rules.shift_min // SLOT_MIN
    shifts = np.unique([-shift, 0, shift])
    starts = (history.same_time(dates.day)[:, None] + shifts).ravel()
    series = history.series(SPEED)
    rows = -(-rules.window_min // (SLOT_MIN * series.step))
    age_min = np.arange(rows)[::-1] * series.step * SLOT_MIN
    row_weights = (np.exp(-age_min / rules.recency_min) + rules.least_weight).astype(np.float32)
    windows = series.rows_ended_by(np.append(starts, history.now)) - rows
    columns = history.section.road_columns
    own = np.zeros((2, len(columns), len(starts)), np.float32)
    add_squared_gaps(series.values, windows[-1], windows[:-1], row_weights, columns, own[0].T, own[1].T)
    squared, shared = (
        _with_surroundings(
            sums, history.section.carriageway, rules.surroundings_detectors, rules.section_share
        )
        for sums in own
    )
    with np.errstate(invalid="ignore"):
        distance_kmh = np.sqrt(squared / shared) / SPEED.scale
    distance_kmh[np.isnan(distance_kmh)] = _UNMATCHED_KMH
    cost = (1 + (history.today - dates.day) / rules.ageing_days).astype(np.float32)
    cost[dates.day_type != history.day_type] *= rules.other_type_cost
    # A little is added so that cost also orders the dates that match exactly.
    nearest = _nearest(
        (distance_kmh + 0.01) * np.repeat(cost, len(shifts)), min(rules.neighbours, len(starts))
    )
    return Analogs(dates.day, shifts, nearest, distance_kmh)


@compiled
def _with_surroundings(sums: Floats, carriageway: Ints, reach: float, section_share: float) -> Floats:
    """Mix each detector's (detector, candidate) sums with its neighbours', fading along the carriageway."""
    detectors, candidates = sums.shape
    mixed, carried = np.zeros_like(sums), np.zeros(candidates, np.float32)
    everywhere = np.zeros(candidates, np.float32)
    fade = np.float32(np.exp(-1 / reach))
    own, shared = (
        np.float32((1 - section_share) * (1 - fade) / (1 + fade)),
        np.float32(section_share / detectors),
    )
    for detector in range(detectors):
        kept = fade if detector and carriageway[detector] == carriageway[detector - 1] else np.float32(0)
        row, out = sums[detector], mixed[detector]
        for candidate in range(candidates):
            out[candidate] = kept * carried[candidate]
            carried[candidate] = out[candidate] + row[candidate]
            everywhere[candidate] += row[candidate]
    for detector in range(detectors - 1, -1, -1):
        follows = detector < detectors - 1 and carriageway[detector] == carriageway[detector + 1]
        kept, row, out = fade if follows else np.float32(0), sums[detector], mixed[detector]
        for candidate in range(candidates):
            carried[candidate] = kept * carried[candidate] + row[candidate]
            out[candidate] = own * (out[candidate] + carried[candidate]) + shared * everywhere[candidate]
    return mixed


@compiled
def _nearest(cost: Floats, count: int) -> Ints:
    """(rank, detector): the cheapest candidates, and of equals the later."""
    nearest = np.zeros((count, len(cost)), np.int64)
    best, chosen = np.empty(count, np.float32), np.zeros(count, np.int64)
    for detector in range(len(cost) if count else 0):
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
        for place in range(count):
            nearest[place, detector] = chosen[place]
    return nearest


@compiled
def _pick(past: Floats, places: Ints) -> Floats:
    picked = np.empty((len(places), past.shape[1], past.shape[2]), np.float32)
    for rank in range(len(places)):
        for offset in range(past.shape[1]):
            for detector in range(past.shape[2]):
                picked[rank, offset, detector] = past[places[rank, detector], offset, detector]
    return picked
