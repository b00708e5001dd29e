"""What users stored with a release opens, whole, in every later one."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from roadcast import Store
from storage.database.embedded import binary
from storage.version import FORMAT_VERSION
from tests.release import sample
from tests.release.frozen import FROZEN_FORMATS, restored, views_of
from tests.release.surface import view_rows
from tests.support.demand import stored_trips
from tests.support.stores import cells_in_sql, stored_cells
from tests.support.tables import write_table

_SCHEMA = """
    WITH own AS (SELECT oid, relkind FROM pg_class WHERE NOT relispartition
                 AND relnamespace IN ('public'::regnamespace, 'internal'::regnamespace))
    SELECT concat_ws(' ', attrelid::regclass, attname, format_type(atttypid, atttypmod), attnotnull)
    FROM pg_attribute JOIN own ON oid = attrelid WHERE attnum > 0 AND NOT attisdropped AND relkind IN ('r', 'p', 'v')
    UNION SELECT pg_get_indexdef(oid) FROM own WHERE relkind IN ('i', 'I')
    UNION SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'internal'::regnamespace
    ORDER BY 1"""


@pytest.fixture(scope="module", params=FROZEN_FORMATS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def old(version, open_roadcast):
    with restored(version, open_roadcast(migrated=False)) as roadcast:
        yield roadcast


def test_every_earlier_format_is_frozen():
    assert set(FROZEN_FORMATS) >= set(range(1, FORMAT_VERSION))


def test_every_view_holds_the_rows_that_it_held(version, old):
    for view, held in views_of(version).items():
        assert view_rows(old, view, held["columns"]) == held["rows"], view


def test_every_reading_is_there(old, tmp_path):
    old.ok("export", "--out", tmp_path / "all.parquet")
    found = pd.read_parquet(tmp_path / "all.parquet").assign(
        occupancy_pct=lambda table: 100 * table.occupancy
    )
    wanted = pd.DataFrame([*sample.all_readings(), *sample.RETIRED_READINGS])
    found, wanted = (
        table.sort_values(["detector_id", "time"], ignore_index=True) for table in (found, wanted)
    )
    pd.testing.assert_frame_equal(found[wanted.columns], wanted, check_dtype=False)


def test_the_upgrade_copies_every_reading_to_sql(old):
    assert cells_in_sql(old) == stored_cells(old) != {}


def test_every_trip_is_there(old):
    store = Store(old.home, database_url=old.database_url)
    records = pd.DataFrame(sample.TRIP_RECORDS).assign(
        time=lambda table: table.started_at.dt.floor("h"), trips=1
    )
    rows = pd.concat([pd.DataFrame(sample.od_table()), records])
    wanted = rows.groupby([rows.time.dt.tz_convert(None), "origin", "destination"]).trips.sum()
    found = store.od_trips().trips.to_series()
    assert found[found > 0].to_dict() == wanted.to_dict()
    estimated = store.sql("SELECT origin, sum(trips) AS trips FROM od_estimates GROUP BY 1")
    in_arrays = store.od_estimates().trips.sum(["time", "destination"]).sel(origin=estimated.origin.tolist())
    np.testing.assert_allclose(in_arrays, estimated.trips, rtol=1e-4)


def test_migrated_schema_is_that_of_a_new_store(old, roadcast):
    """So a released migration cannot be edited in place of adding one."""
    assert old.column(_SCHEMA) == roadcast.column(_SCHEMA)


@pytest.mark.usefixtures("short_trials")
def test_work_goes_on_where_it_stopped(version, open_roadcast, tmp_path):
    with restored(version, open_roadcast(migrated=False)) as roadcast:
        trips, models = stored_trips(roadcast), roadcast.column("SELECT model_id FROM models WHERE accepted")
        arrived = sample.all_readings(sample.STOP, "2024-04-04 17:00")
        again = write_table(tmp_path / "trips.csv", sample.TRIP_RECORDS[-3:])
        roadcast.ok("ingest", write_table(tmp_path / "new.csv", arrived), again)
        assert stored_trips(roadcast) == trips
        roadcast.ok("cycle")
        roadcast.ok("demand", "forecast")
        roadcast.ok("daily", "--method", "mknn")
        ((status, model),) = roadcast.sql(
            "SELECT status, model_id FROM cycles ORDER BY issued_at DESC LIMIT 1"
        )
        # The shipped model serves in place of one of format 1, whose features are gone.
        assert (status, model in models) == ("complete", version > 1)
        newest = (
            "SELECT DISTINCT method FROM cycle_sections WHERE issued_at = (SELECT max(issued_at) FROM cycles)"
        )
        assert roadcast.column(newest) == ["boosted"]
        query = "SELECT speed_kmh FROM latest_speed_forecasts WHERE detector_id = 'a1' AND horizon_min IN (30, 180)"
        assert sorted(roadcast.column(query)) == pytest.approx([37, 106], abs=10)


def test_embedded_server_still_opens_released_homes():
    """Their folder is of PostgreSQL 16, which no other major version reads."""
    assert " 16." in subprocess.run([binary("postgres"), "--version"], capture_output=True, text=True).stdout
