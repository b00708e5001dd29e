"""A few rows far from the rest are reported, and move neither the end of the data nor retention."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.stores import (
    IDS,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
)
from tests.support.tables import readings, times

MORNING = readings(IDS, times("2024-05-06 06:00", "2024-05-06 12:00"), speed_kmh=distinct_speed)


def data_until(roadcast):
    with roadcast.workspace() as workspace:
        return f"{workspace.clock.time(workspace.data_until()):%Y-%m-%d %H:%M}"


@pytest.mark.parametrize("in_own_file", [False, True])
def test_mistyped_year_moves_neither_the_cycle_nor_retention(roadcast, in_own_file):
    init(roadcast).configure('method = "persistence"\nkeep_history_days = 30')
    stray = readings("b", ["2025-05-06 08:00Z"], speed_kmh=77)
    if in_own_file:
        ingest(roadcast, MORNING)
    result = roadcast.ok("ingest", write_input_file(roadcast, stray if in_own_file else MORNING + stray))
    assert 'far from all the other readings: 1 row, such as "b" at 2025-05-06 08:00' in result.err
    assert "2025" not in result.out
    roadcast.ok("daily")
    roadcast.ok("cycle")
    assert roadcast.column("SELECT issued_at FROM cycles") == [datetime(2024, 5, 6, 12, tzinfo=UTC)]
    assert stored_cells(roadcast) == reading_cells(MORNING + stray)

    roadcast.ok("delete", "readings", "--from", "2025-05-06", "--to", "2025-05-06", "--yes")
    assert stored_cells(roadcast) == reading_cells(MORNING)


def test_a_live_file_of_the_whole_network_a_year_off_is_stray(roadcast):
    ingest(init(roadcast), MORNING)
    path = write_input_file(roadcast, readings(IDS, ["2025-05-06 12:00Z"], speed_kmh=80))
    assert "4 rows" in roadcast.ok("ingest", path).err
    assert data_until(roadcast) == "2024-05-06 12:00"


def test_data_that_starts_again_after_a_gap_is_not_stray(roadcast):
    ingest(init(roadcast), MORNING)
    now = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(hours=1)
    cases = [
        (readings("a", times("2024-07-01", "2024-07-01 06:00"), speed_kmh=80), "2024-07-01 06:00"),
        (readings(IDS, ["2024-09-01 08:00Z"], speed_kmh=80), "2024-09-01 08:05"),
        (readings("a", [now], speed_kmh=80), f"{now:%Y-%m-%d %H}:05"),
    ]
    for rows, end in cases:
        assert roadcast.ok("ingest", write_input_file(roadcast, rows)).warnings == ""
        assert data_until(roadcast) == end
