"""The `cknn` method, conventional k-NN: each detector finds its own dates, by the last speeds around it.

This is the baseline Ck-NN of Tak, Kim, Oh and Yeo (2016), who follow Clark (2003), "Traffic prediction using
multivariate nonparametric regression", among others.
"""

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS
from sections.compiling import compiled
from sections.history.nan_statistics import nan_to_zero
from sections.history.view import History
from sections.matching.distance import add_squared_gaps
from sections.measures import SPEED
from sections.methods.contract import MatchedDate, SpeedEstimate
from sections.network.global_section import GlobalSection


def cknn(history: History) -> SpeedEstimate:
    """Forecast the mean of what followed on each detector's nearest dates, weighted by inverse distance.

    The search is among the dates of today's day type, or among all dates if those are too few.
    """
    section, parameters = history.section, history.parameters
    days = history.usable_dates.days_of_type_or_all(history.day_type, parameters.matching.neighbours)
    squared, shared = _squared_gaps(history, days)
    nearest, distance = _nearest_dates(
        squared,
        shared,
        section.carriageway,
        parameters.baselines.cknn_side_detectors,
        parameters.matching.neighbours,
    )
    weights = 1 / np.maximum(distance, parameters.matching.least_distance)
    scenarios = _following_speeds(history, days, nearest)
    known = weights[:, None] * ~np.isnan(scenarios)
    with np.errstate(invalid="ignore"):
        speed = ((known * nan_to_zero(scenarios)).sum(axis=0) / known.sum(axis=0)).astype(np.float32)
    return SpeedEstimate(speed, scenarios, _list_matches(section, days, nearest, distance, weights))


def _squared_gaps(history: History, days: Ints) -> tuple[Floats, Floats]:
    """Return Σ (X − D)² in (km/h)² and its count of cells, as (date, detector), over each detector's last intervals."""
    steps, past = history.parameters.baselines.cknn_intervals, history.same_time(days)
    squared, shared = np.zeros((2, len(days), len(history.section.local)))
    for series in history.readings(SPEED).series:
        today_start, starts = (
            int(series.rows_ended_by(history.now)) - steps,
            series.rows_ended_by(past) - steps,
        )
        weights, columns = np.ones(steps, np.float32), history.section.road_columns
        add_squared_gaps(series.values, today_start, starts, weights, columns, squared, shared)
    return squared / SPEED.scale**2, shared


@compiled
def _nearest_dates(
    squared: Floats, shared: Floats, carriageway: Ints, side: int, count: int
) -> tuple[Ints, Floats]:
    """Return the indices of each detector's `count` nearest dates, and their distances, both as (rank, detector).

    A distance pools the detector with `side` neighbours each way on its carriageway. A tie goes to the newer
    date. Where too few dates can be compared, the index is -1 and the distance is infinite.
    """
    dates, detectors = squared.shape
    nearest, distance = np.full((count, detectors), -1, np.int64), np.full((count, detectors), np.inf)
    for date in range(dates - 1, -1, -1):
        for detector in range(detectors):
            total = cells = 0.0
            for other in range(max(detector - side, 0), min(detector + side + 1, detectors)):
                if carriageway[other] == carriageway[detector]:
                    total += squared[date, other]
                    cells += shared[date, other]
            value, place = np.sqrt(total) / cells if cells else np.inf, count - 1
            if value >= distance[place, detector]:
                continue
            while place and distance[place - 1, detector] > value:
                distance[place, detector] = distance[place - 1, detector]
                nearest[place, detector] = nearest[place - 1, detector]
                place -= 1
            distance[place, detector], nearest[place, detector] = value, date
    return nearest, distance


def _following_speeds(history: History, days: Ints, nearest: Ints) -> Floats:
    """Return what each detector measured next on its own nearest dates, as (rank, step, detector)."""
    futures = np.full((len(nearest), HORIZON_SLOTS, nearest.shape[1]), np.nan, np.float32)
    ranks, detectors = np.nonzero(nearest >= 0)
    used, places = np.unique(nearest[ranks, detectors], return_inverse=True)
    past = history.readings(SPEED).at(history.same_times(days[used], HORIZON_STEPS))
    futures[ranks, :, detectors] = past[places, :, detectors]
    return futures


def _list_matches(
    section: GlobalSection, days: Ints, nearest: Ints, distance: Floats, weights: Floats
) -> tuple[MatchedDate, ...]:
    """List the dates that each local section's detectors chose, with their mean distance and share of the weight."""
    matches: list[MatchedDate] = []
    for local, section_id in enumerate(section.local_sections):
        ranks, detectors = np.nonzero((nearest >= 0) & (section.local == local))
        used, places = np.unique(days[nearest[ranks, detectors]], return_inverse=True)
        share = np.bincount(places, weights[ranks, detectors] / weights[:, detectors].sum(axis=0))
        mean = np.bincount(places, distance[ranks, detectors]) / np.bincount(places)
        matches += (
            MatchedDate(section_id, rank, int(used[i]), float(mean[i]), float(share[i] / share.sum()))
            for rank, i in enumerate(np.lexsort((-used, mean)), 1)
        )
    return tuple(matches)
