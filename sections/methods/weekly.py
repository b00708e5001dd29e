"""The `weekly` method, the seasonal baseline: today is like the same weekday of past weeks.

This is the "nearest historical" average of Tak, Kim, Oh and Yeo (2016).
"""

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_STEPS
from sections.history.nan_statistics import nan_mean
from sections.history.view import History
from sections.measures import SPEED
from sections.methods.contract import MatchedDate, SpeedEstimate
from sections.network.global_section import GlobalSection


def weekly(history: History) -> SpeedEstimate:
    """Forecast the mean speed of the same weekday and time over the last weeks. Each week is a scenario."""
    days = history.today - 7 * np.arange(1, history.parameters.baselines.weekly_weeks + 1)
    weeks = history.readings(SPEED).at(history.same_times(days, HORIZON_STEPS))
    return SpeedEstimate(nan_mean(weeks), weeks, _list_matches(history.section, days, weeks))


def _list_matches(section: GlobalSection, days: Ints, weeks: Floats) -> tuple[MatchedDate, ...]:
    """List the dates on which each local section has a reading, newest first, all at distance 0."""
    matches: list[MatchedDate] = []
    for local, section_id in enumerate(section.local_sections):
        used = days[~np.isnan(weeks[:, :, section.local == local]).all(axis=(1, 2))].tolist()
        matches += (
            MatchedDate(section_id, rank, day, 0.0, 1 / len(used)) for rank, day in enumerate(used, 1)
        )
    return tuple(matches)
