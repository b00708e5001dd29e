"""The three layers of Mk-NN, from Tak, Kim, Oh and Yeo (2016).

Layer 1 filters past dates by day type and weather. Layer 2 ranks them by the global section's demand. Layer 3
ranks them by each local section's state: its speeds and occupancies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN
from sections.history.readings import ReadingRequest
from sections.history.view import History
from sections.matching.distance import distances
from sections.measures import FLOW, INFLOW, OCCUPANCY, OUTFLOW, SPEED, Measure
from sections.network.global_section import GlobalSection


@dataclass(frozen=True, eq=False)
class Ranking:
    """Past dates, nearest first."""

    days: Ints
    distance: Floats

    def first(self, count: int) -> Self:
        return type(self)(self.days[:count], self.distance[:count])


@dataclass(frozen=True, eq=False)
class _DistanceTerm:
    """One term of a layer's distance: a kind of reading, such as loop speed, with its weight."""

    weight: float
    distance: Floats
    """(date,): NaN for a date that shares no cell with today."""
    cells_today: int


def matching_requests(section: GlobalSection) -> list[ReadingRequest]:
    """Return the readings that the three layers compare."""
    return [
        ReadingRequest(SPEED, section.road_columns),
        ReadingRequest(OCCUPANCY, np.flatnonzero(~section.is_probe)),
        ReadingRequest(FLOW, np.flatnonzero(section.near_junction)),
        ReadingRequest(INFLOW, section.gate_columns),
        ReadingRequest(OUTFLOW, section.gate_columns),
    ]


def dates_like_today(history: History) -> Ints:
    """Layer 1: return the usable past dates that have today's day type and weather."""
    return history.usable_dates.with_type_and_weather(history.day_type, history.weather).day


def rank_by_demand(history: History, days: Ints) -> Ranking | None:
    """Layer 2: rank `days` by the gates' inflow and outflow, and by the flow near junctions.

    Returns None if today's window has none of these counts.
    """
    matching = history.parameters.matching
    weights = {INFLOW: matching.inflow_weight, OUTFLOW: matching.outflow_weight, FLOW: matching.flow_weight}
    terms = []
    for measure, weight in weights.items():
        one_group = np.zeros(len(history.section.detector_ids), np.int64)
        distance, cells = _measure_distances(history, measure, days, one_group, 1)
        terms.append(_DistanceTerm(weight, distance[:, 0], cells[0]))
    return _rank_dates(days, terms)


def rank_by_state(history: History, days: Ints) -> list[Ranking | None]:
    """Layer 3: rank `days` for each local section, by occupancy, loop speed and probe speed.

    A local section with no reading in today's window gets None.
    """
    section, matching = history.section, history.parameters.matching
    count = len(section.local_sections)
    occupancy, occupancy_cells = _measure_distances(history, OCCUPANCY, days, section.local, count)
    # The first `count` groups are each local section's loops, and the rest are its probes.
    speed, speed_cells = _measure_distances(
        history, SPEED, days, section.local + count * section.is_probe, 2 * count
    )
    return [
        _rank_dates(
            days,
            [
                _DistanceTerm(matching.occupancy_weight, occupancy[:, local], occupancy_cells[local]),
                _DistanceTerm(matching.loop_speed_weight, speed[:, local], speed_cells[local]),
                _DistanceTerm(
                    matching.probe_speed_weight, speed[:, count + local], speed_cells[count + local]
                ),
            ],
        )
        for local in range(count)
    ]


def _measure_distances(
    history: History, measure: Measure, days: Ints, groups: Ints, count: int
) -> tuple[Floats, Ints]:
    """Return one measure's distances as (date, group), and each group's count of cells today."""
    readings = history.readings(measure)
    window_slots = history.parameters.matching.window_min // SLOT_MIN
    past = history.same_time(days)
    return distances(readings, history.now, past, window_slots, groups[readings.request.columns], count)


def _rank_dates(days: Ints, terms: Sequence[_DistanceTerm]) -> Ranking | None:
    """Rank dates by the weighted sum of their distances, or return None if today has no readings for any term.

    A date that lacks a term ranks after the dates that have it, and ties go to the newer date. Such a date's
    sum is too small, so it is raised to that of the date ranked before it. A date that lacks every term is
    infinitely far.
    """
    weighted = np.array(
        [term.weight * term.distance for term in terms if term.cells_today and term.weight > 0]
    )
    if not len(weighted):
        return None
    lacking = np.isnan(weighted).sum(axis=0)
    total = np.where(lacking == len(weighted), np.inf, np.nansum(weighted, axis=0))
    order = np.lexsort((-days, total, lacking))
    return Ranking(days[order], np.maximum.accumulate(total[order]))
