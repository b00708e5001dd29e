from contextlib import closing
from datetime import UTC, datetime

import psycopg2
import pytest
import xarray

from tests.support.stores import (
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    zarr_files,
)
from tests.support.tables import readings, times

HISTORY = readings("ab", times("2024-05-01", "2024-05-14", 60, "Asia/Kolkata"), speed_kmh=distinct_speed)


@pytest.fixture
def store(roadcast, short_trials):
    ingest(init(roadcast, "Asia/Kolkata"), HISTORY)
    roadcast.configure('method = "persistence"\nkeep_forecast_days = 2')
    return roadcast


def test_old_forecasts_go_once_they_are_scored_and_no_query_is_using_them(store, monkeypatch):
    monkeypatch.setattr("storage.database.tables.partitions._LOCK_WAIT", "50ms")
    for day in (9, 10, 12):
        store.ok("cycle", "--at", f"2024-05-{day:02} 12:00")
    with closing(psycopg2.connect(store.database_url)) as analyst:
        analyst.cursor().execute("SELECT count(*) FROM speed_forecasts")
        assert "stay until next time" in store.ok("daily").out
    assert "forecasts issued before 2024-05-10 deleted" in store.ok("daily").out
    for view in ("cycles", "cycle_sections", "speed_forecasts", "travel_time_forecasts"):
        assert store.column(f"SELECT DISTINCT date_part('day', issued_at) FROM {view} ORDER BY 1") == [10, 12]
    assert store.column("SELECT DISTINCT date_part('day', date) FROM forecast_scores ORDER BY 1") == [
        9,
        10,
        12,
    ]
    assert stored_cells(store) == reading_cells(HISTORY)


def test_old_history_goes_by_whole_chunks_and_the_rest_is_untouched(store):
    store.configure('method = "persistence"\nkeep_history_days = 4')
    assert "history before 2024-05-06 deleted" in store.ok("daily").out
    first_kept = datetime(2024, 5, 5, tzinfo=UTC)
    kept = {key: value for key, value in reading_cells(HISTORY).items() if key[0] >= first_kept}
    assert stored_cells(store) == kept
    assert store.column("SELECT min(date)::text FROM date_list") == ["2024-05-06"]
    (group,) = (store.home / "zarr").glob("west*")
    assert xarray.open_zarr(group).speed_kmh_60min.count() == len(kept)
    before = zarr_files(store), day_versions(store)
    assert "Retention" not in store.ok("daily").out
    assert (zarr_files(store), day_versions(store)) == before
    store.ok("cycle", "--method", "mknn")


def test_models_that_no_kept_cycle_could_use_are_deleted(store):
    folder = store.home / "zarr" / "models"
    folder.mkdir()
    for day, accepted in ((1, True), (3, True), (5, False), (12, True)):
        (folder / f"{day}.npz").touch()
        store.sql(
            """INSERT INTO internal.models (method, last_date, version, accepted, model_key)
               VALUES ('boosted', %s, 0, %s, %s)""",
            *(f"2024-05-{day:02}", accepted, f"models/{day}.npz" if accepted else None),
        )
    store.ok("daily")
    assert sorted(path.stem for path in folder.iterdir()) == ["12", "3"]
