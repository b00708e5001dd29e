"""Multi-level k-nearest neighbours (Tak, Kim, Oh and Yeo, 2016)."""

from collections.abc import Sequence

import numpy as np

from sections.clock import HORIZON_SLOTS, HORIZON_STEPS
from sections.history.nan_statistics import mean_of_known
from sections.history.view import History
from sections.matching.neighbours import Neighbours, by_demand_then_state, find_neighbours, rematch_thresholds
from sections.measures import SPEED
from sections.methods.contract import Estimate, Match


def mknn(history: History) -> Estimate:
    return blend(history, find_neighbours(history, by_demand_then_state, rematch_thresholds(history)))


def blend(history: History, neighbours: Sequence[Neighbours]) -> Estimate:
    """For each local section, the next hours of its dates, weighted by inverse distance."""
    section, matching = history.section, history.parameters.matching
    scenarios = np.full((matching.neighbours, HORIZON_SLOTS, len(section.local)), np.nan, np.float32)
    speed = scenarios[0].copy()
    matches: list[Match] = []
    notes = []
    for local, (section_id, found) in enumerate(zip(section.local_sections, neighbours, strict=True)):
        if found.ranking is None:
            notes.append(f"{section_id}: no usable reading in the last {matching.window_min} minutes")
            continue
        if found.rematched_because:
            notes.append(f"{section_id}: matched again among all dates, as {found.rematched_because}")
        days, distance = found.ranking.days, found.ranking.distance
        weights = 1 / np.maximum(distance, matching.least_distance)
        columns = section.local == local
        futures = history.readings(SPEED).at(history.same_times(days, HORIZON_STEPS))[:, :, columns]
        scenarios[: len(days), :, columns] = futures
        speed[:, columns] = mean_of_known(futures, weights)
        matches += (
            Match(section_id, i + 1, int(days[i]), float(distance[i]), float(weights[i] / weights.sum()))
            for i in range(len(days))
        )
    return Estimate(speed, scenarios, tuple(matches), tuple(notes))
