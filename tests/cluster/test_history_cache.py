"""A cache that has not read again is known by its answering after the store has gone."""

import shutil
from datetime import datetime

import numpy as np
import pytest

from cluster.history_cache import HistoryCache
from jobs.runtime.snapshot import take_snapshot
from sections.clock import slot_of
from sections.errors import RoadcastError
from sections.health.faults import NO_SPANS
from sections.health.masking import FaultMasks
from sections.history.readings import ReadingRequest
from sections.measures import SPEED
from tests.support.tables import readings, times, write_table
from tests.support.traffic import CROSSING, CROSSING_IDS, load

MAY_1 = slot_of(datetime.fromisoformat("2024-05-01 00:00Z"))


@pytest.fixture
def store(roadcast, tmp_path):
    """Four sections of one size, with 1 and 2 May at 90 km/h."""
    load(
        roadcast,
        tmp_path,
        **CROSSING,
        readings=readings(CROSSING_IDS, times("2024-05-01", "2024-05-03"), speed_kmh=90),
    )
    return roadcast


def _histories(store):
    with store.workspace() as workspace:
        snapshot = take_snapshot(workspace)
    return [snapshot.stored_history(section) for section in snapshot.layout().sections]


def _midnights(cache, stored, days=2):
    """The first detector's speed as each day from 1 May begins."""
    now = MAY_1 + days * 288
    found = cache.readings(
        stored,
        [ReadingRequest(SPEED, np.arange(2))],
        range(now, now + 1),
        100,
        FaultMasks(NO_SPANS, stored.clock, now),
    )
    return found[SPEED].read(range(MAY_1, now, 288), 1)[:, 0, 0].tolist()


def test_what_was_used_longest_ago_is_evicted(store):
    first, second, third, _ = _histories(store)
    cache = HistoryCache(budget_bytes=1 << 30)
    _midnights(cache, first)
    cache.budget_bytes = 2 * cache.size_bytes
    for stored in (second, first, third):
        _midnights(cache, stored)
    shutil.rmtree(store.home / "zarr")
    assert _midnights(cache, first) == _midnights(cache, third) == [90, 90]
    with pytest.raises(RoadcastError, match="lacks the group"):
        _midnights(cache, second)


def test_history_larger_than_the_budget_is_still_served(store):
    cache = HistoryCache(budget_bytes=1)
    assert _midnights(cache, _histories(store)[0]) == [90, 90]
    assert cache.size_bytes == 0


def test_cache_follows_corrections_and_growth_across_a_long_gap(store, tmp_path):
    cache = HistoryCache(budget_bytes=1 << 30)
    _midnights(cache, _histories(store)[0])
    when = times("2024-05-02 00:00", "2024-05-02 01:00") + times("2024-06-30 00:00", "2024-06-30 01:00")
    store.ok("ingest", write_table(tmp_path / "more.csv", readings(CROSSING_IDS, when, speed_kmh=50)))
    np.testing.assert_array_equal(
        _midnights(cache, _histories(store)[0], days=61), [90, 50, *[np.nan] * 58, 50]
    )
