"""The `mknn` method: multi-level k-nearest neighbours.

From Tak, Kim, Oh and Yeo (2016), "Development of a Data-Driven Framework for Real-Time Travel Time
Prediction", Computer-Aided Civil and Infrastructure Engineering 31, 777-793.

Three layers narrow the past dates. The first keeps those of today's day type and weather. The second keeps
the `global_keep` (20) nearest by the global section's demand, which is its gate counts and its flows near
junctions. The third picks the `neighbours` (3) nearest by each local section's speeds and occupancies.

The second layer only discards dates; its distance plays no part in the third. So `mknn` equals `lknn` if the
section has no counts, as in the San Jose data, or if at most 20 dates reach the second layer. The Taiwan and
Orange County data cover a month, with at most 18 and 16 earlier dates of one day type. There the layer acts
only in a rematch, which starts from all 21 to 30 earlier dates, and it moves the mean error by about 0.01
km/h at most. The paper used over 300 days of history, with toll gate counts.
"""

from collections.abc import Sequence

import numpy as np

from sections.clock import HORIZON_SLOTS, HORIZON_STEPS
from sections.history.nan_statistics import nan_mean
from sections.history.view import History
from sections.matching.neighbours import (
    Neighbours,
    find_neighbours,
    rank_by_demand_then_state,
    rematch_thresholds,
)
from sections.measures import SPEED
from sections.methods.contract import MatchedDate, SpeedEstimate


def mknn(history: History) -> SpeedEstimate:
    """Forecast each local section from the dates that pass all three layers."""
    return average_nearest_dates(
        history, find_neighbours(history, rank_by_demand_then_state, rematch_thresholds(history))
    )


def average_nearest_dates(history: History, neighbours: Sequence[Neighbours]) -> SpeedEstimate:
    """Average the next six hours of each local section's nearest dates, weighted by inverse distance.

    Each date is also a scenario. A local section with no reading today is left as NaN, with a note.
    """
    section, matching = history.section, history.parameters.matching
    scenarios = np.full((matching.neighbours, HORIZON_SLOTS, len(section.local)), np.nan, np.float32)
    speed = scenarios[0].copy()
    matches: list[MatchedDate] = []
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
        speed[:, columns] = nan_mean(futures, weights)
        matches += (
            MatchedDate(
                section_id, i + 1, int(days[i]), float(distance[i]), float(weights[i] / weights.sum())
            )
            for i in range(len(days))
        )
    return SpeedEstimate(speed, scenarios, tuple(matches), tuple(notes))
