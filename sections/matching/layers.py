"""The three layers of Mk-NN: by date, by the global section's demand, by the local section's state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN
from sections.history.readings import Need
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
class _Source:
    weight: float
    distance: Floats
    """For each date; NaN where it shares no cell with today."""
    cells_today: int


def matching_needs(section: GlobalSection) -> list[Need]:
    return [
        Need(SPEED, section.road_columns),
        Need(OCCUPANCY, np.flatnonzero(~section.is_probe)),
        Need(FLOW, np.flatnonzero(section.near_junction)),
        Need(INFLOW, section.gate_columns),
        Need(OUTFLOW, section.gate_columns),
    ]


def dates_like_today(history: History) -> Ints:
    return history.usable_dates.like(history.day_type, history.weather).day


def rank_by_demand(history: History, days: Ints) -> Ranking | None:
    """None if today has no source of demand."""
    matching = history.parameters.matching
    weights = {INFLOW: matching.inflow_weight, OUTFLOW: matching.outflow_weight, FLOW: matching.flow_weight}
    sources = []
    for measure, weight in weights.items():
        one_group = np.zeros(len(history.section.detector_ids), np.int64)
        distance, cells = _compare(history, measure, days, one_group, 1)
        sources.append(_Source(weight, distance[:, 0], cells[0]))
    return _rank(days, sources)


def rank_by_state(history: History, days: Ints) -> list[Ranking | None]:
    """One ranking for each local section; None for one with no reading in today's window."""
    section, matching = history.section, history.parameters.matching
    count = len(section.local_sections)
    occupancy, occupancy_cells = _compare(history, OCCUPANCY, days, section.local, count)
    speed, speed_cells = _compare(history, SPEED, days, section.local + count * section.is_probe, 2 * count)
    return [
        _rank(
            days,
            [
                _Source(matching.occupancy_weight, occupancy[:, local], occupancy_cells[local]),
                _Source(matching.loop_speed_weight, speed[:, local], speed_cells[local]),
                _Source(matching.probe_speed_weight, speed[:, count + local], speed_cells[count + local]),
            ],
        )
        for local in range(count)
    ]


def _compare(history: History, measure: Measure, days: Ints, groups: Ints, count: int) -> tuple[Floats, Ints]:
    readings = history.readings(measure)
    window_slots = history.parameters.matching.window_min // SLOT_MIN
    past = history.same_time(days)
    return distances(readings, history.now, past, window_slots, groups[readings.need.columns], count)


def _rank(days: Ints, sources: Sequence[_Source]) -> Ranking | None:
    """A date that lacks a source ranks after those that have it; ties go to the newer date.

    Such a date's sum is short of a term, so it is raised to that of the date before it. One that
    lacks every source is infinitely far.
    """
    terms = np.array([s.weight * s.distance for s in sources if s.cells_today and s.weight > 0])
    if not len(terms):
        return None
    lacking = np.isnan(terms).sum(axis=0)
    total = np.where(lacking == len(terms), np.inf, np.nansum(terms, axis=0))
    order = np.lexsort((-days, total, lacking))
    return Ranking(days[order], np.maximum.accumulate(total[order]))
