from datetime import UTC, date, datetime
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from roadcast import InputError, Store
from tests.support.demand import od_rows
from tests.support.tables import detector, readings, times, write_folder, write_table
from tests.support.traffic import PAIR, cycle, load

BERLIN = "Europe/Berlin"


def _store(roadcast):
    return Store(roadcast.home, database_url=roadcast.database_url)


@pytest.fixture(scope="module")
def peak(evening_peak):
    return _store(evening_peak)


@pytest.fixture(scope="module")
def trips(open_roadcast, tmp_path_factory):
    """Hourly, over the night on which the clocks go forward. 31 March lacks noon, and c comes on 1 April."""
    rows = od_rows("2024-03-24", "2024-04-01 09:00", BERLIN)
    rows = [row for row in rows if (row["time"].day, row["time"].hour) != (31, 12)]
    late = [{"time": "2024-04-01 08:00", "origin": "c", "destination": "a", "trips": 7}]
    folder = tmp_path_factory.mktemp("trips")
    with open_roadcast() as roadcast:
        roadcast.ok("demand", "ingest", write_table(folder / "od.csv", rows), "--timezone", BERLIN)
        roadcast.ok("demand", "ingest", write_table(folder / "late.csv", late))
        roadcast.ok("demand", "forecast", "--method", "od-weekly")
        yield _store(roadcast)


def test_readings_of_all_sections_come_in_road_order(peak):
    found = peak.readings("2024-05-07", date(2024, 5, 7))
    assert list(found) == ["speed_kmh"]
    assert found.detector_id.values.tolist() == ["a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4"]
    assert found.position_km.values.tolist() == [0, 4, 6, 10, 0, 2, 4, 8]
    assert (found.time == pd.date_range("2024-05-06 16:00", "2024-05-07 15:55", freq="5min")).all()
    by_hour = found.speed_kmh.sel(detector_id="b3").groupby("local_time.hour").mean()
    assert by_hour.values.tolist() == [60] * 17 + [30] + [60] * 6


def test_what_has_not_been_measured_yet_is_missing(peak):
    speeds = peak.readings(pd.Timestamp("2024-05-09"), detectors=["b4", "a1"]).speed_kmh
    assert speeds.shape == (288, 2)
    assert speeds[: 16 * 12].values.tolist() == [[80, 60]] * 16 * 12
    assert speeds[16 * 12 :].isnull().all()


def test_coarse_and_retired_readings_keep_their_totals_over_a_clock_change(roadcast, tmp_path):
    day = ("2024-10-27", "2024-10-28")
    rows = [
        *readings("a", times(*day, 5, BERLIN), speed_kmh=101.25, flow=10, occupancy=0.125),
        *readings("b", times(*day, 15, BERLIN), speed_kmh=50, flow=lambda _, time: 3 * time.minute),
    ]
    load(roadcast, tmp_path / "old", BERLIN, detectors=PAIR, readings=rows)
    roadcast.ok("init", write_folder(tmp_path / "new", detectors=[PAIR[0], detector("c", 1)]))
    found = _store(roadcast).readings()
    assert found.sizes == {"time": 25 * 12, "detector_id": 3}
    assert found.flow.sum("time").to_series().to_dict() == {"a": 3000, "c": 0, "b": 25 * 3 * 90}
    assert found.flow.sel(detector_id="b")[:7].values.tolist() == [0, 0, 0, 15, 15, 15, 30]
    assert found.isel(time=-1, detector_id=0).to_array().values.tolist() == [101.25, 10, 12.5]
    assert int((found.local_time.dt.hour == 2).sum()) == 24


def test_newest_speeds_are_labelled_with_their_times(peak):
    found = peak.speed_forecasts()
    assert found.sizes == {"issued_at": 1, "horizon_min": 72, "detector_id": 8}
    assert found.issued_at == np.datetime64("2024-05-09T08:00")
    b3 = found.sel(detector_id="b3").squeeze()
    assert b3.speed_kmh.values.tolist() == [60] * 12 + [30] * 12 + [60] * 48
    assert b3.sel(horizon_min=65).local_time == np.datetime64("2024-05-09T17:00")
    assert b3.sel(horizon_min=65).target_time == np.datetime64("2024-05-09T09:00")
    xr.testing.assert_identical(found, peak.speed_forecasts(at=datetime(2024, 5, 9, 8, 3, tzinfo=UTC)))


def test_travel_times_are_those_of_the_view(peak):
    found = peak.travel_time_forecasts(at="2024-05-09 16:00", routes="turning").squeeze()
    view = peak.sql("SELECT * FROM travel_time_forecasts WHERE route_id = 'turning' ORDER BY depart_at")
    assert view.minutes.nunique() > 1
    for name in ("minutes", "minutes_p10", "minutes_p90", "free_flow_minutes"):
        np.testing.assert_allclose(found[name], view[name], rtol=1e-6)
    assert (found.local_time.values == view.depart_at.dt.tz_localize(None)).all()
    assert peak.travel_time_forecasts().route_id.values.tolist() == ["straight", "turning"]


def test_dates_give_every_cycle_with_the_detectors_that_it_had(roadcast, tmp_path):
    rows = readings(
        "ab", times("2024-05-06", "2024-05-09"), speed_kmh=lambda name, _: {"a": 50, "b": 90}[name]
    )
    load(roadcast, tmp_path / "old", detectors=PAIR, readings=rows)
    cycle(roadcast, "2024-05-07 23:55")
    roadcast.ok("init", write_folder(tmp_path / "new", detectors=PAIR[:1]))
    cycle(roadcast, "2024-05-08 00:00")
    store = _store(roadcast)
    both = store.speed_forecasts("2024-05-07").speed_kmh.sel(horizon_min=60)
    np.testing.assert_array_equal(both, [[50, 90], [50, np.nan]])
    assert store.speed_forecasts("2024-05-08", "2024-05-08").speed_kmh.shape == (1, 72, 1)


def test_trips_tell_a_missing_interval_from_a_pair_without_trips(trips):
    found = trips.od_trips("2024-03-31", zones=["c", "a", "b"]).swap_dims(time="local_time").trips
    assert found.sizes == {"local_time": 23 + 24, "origin": 3, "destination": 3}
    assert found.sel(local_time="2024-03-31 03:00").values.tolist() == [[0, 0, 0], [0, 0, 4], [0, 5, 0]]
    assert found.sel(local_time="2024-03-31 03:00").time == np.datetime64("2024-03-31T01:00")
    assert found.sel(local_time="2024-03-31 12:00").isnull().all()
    assert found.sel(local_time="2024-04-01 08:00", origin="c", destination="a") == 7


def test_demand_forecast_is_a_matrix_for_each_interval(trips):
    found = trips.od_forecasts(zones=["a", "b"])
    assert found.issued_at == np.datetime64("2024-04-01T07:00")
    assert found.trips.sel(origin="a", destination="b").values.tolist() == [10, 11, 12, 13, 14, 15]
    assert found.usual_trips.sel(origin="b", destination="a").values.tolist() == [5] * 6


def test_query_gives_one_zoned_column_across_a_clock_change(trips):
    found = trips.sql(
        "SELECT unnest(ARRAY['2024-03-30 12:00', '2024-03-31 12:00']::timestamptz[]) AS t, 1.5 AS x"
    )
    assert found.t.dt.hour.tolist() == [12, 12]
    assert found.t.diff()[1] == pd.Timedelta(hours=23)
    assert found.x.dtype == float
    assert list(trips.sql("SELECT * FROM junctions")) == ["junction", "road", "position_km"]


def test_datasets_can_be_saved(peak, trips, tmp_path):
    for number, dataset in enumerate([peak.readings(), peak.speed_forecasts(), trips.od_forecasts()]):
        dataset.to_netcdf(tmp_path / f"{number}.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{number}.nc"), dataset)


def test_analyst_role_is_enough(evening_peak):
    evening_peak.sql("CREATE ROLE notebook_user LOGIN IN ROLE roadcast_reader")
    as_analyst = f"{evening_peak.database_url}&options=-crole%3Dnotebook_user"
    store = Store(evening_peak.home, database_url=as_analyst)
    assert store.sql("SELECT current_user::text").iloc[0, 0] == "notebook_user"
    assert store.readings().speed_kmh.max() == store.speed_forecasts().speed_kmh.max() == 120
    assert urlsplit(as_analyst).path not in repr(store)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda store: store.readings("05/07/2024"), 'first_date: "05/07/2024" is not a date'),
        (lambda store: store.readings(None, datetime(2024, 5, 7, 8)), "last_date: .* is not a date"),
        (lambda store: store.readings("2024-05-08", "2024-05-07"), "first_date 2024-05-08 is after"),
        (lambda store: store.readings("2025-01-01"), "no readings on those dates"),
        (lambda store: store.readings(detectors=[7]), "detectors: 7 is not text"),
        (lambda store: store.readings(detectors=[]), "detectors is empty"),
        (lambda store: store.speed_forecasts(detectors="a11"), 'no "a11". Did you mean "a1"'),
        (lambda store: store.speed_forecasts(at="2024-05-09 15:00"), "no such forecast"),
        (lambda store: store.speed_forecasts("2024-05-09", at="2024-05-09 16:00"), "Leave one out"),
        (lambda store: store.travel_time_forecasts(routes=["x"]), "The view routes lists them"),
        (lambda store: store.od_trips(), "roadcast demand ingest"),
        (lambda store: store.od_estimates(), "roadcast demand estimate"),
        (lambda store: store.od_forecasts(), "roadcast demand forecast"),
        (lambda store: store.sql("DELETE FROM internal.cycles"), "only reads"),
    ],
)
def test_mistake_is_named(peak, ask, message):
    with pytest.raises(InputError, match=message):
        ask(peak)


def test_more_than_fits_in_memory_is_refused(peak, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=50_000))
    assert peak.readings("2024-05-07", "2024-05-07").speed_kmh.nbytes < 25_000
    with pytest.raises(InputError, match="Ask for fewer dates"):
        peak.readings()


def test_home_without_a_store_is_left_alone(tmp_path):
    with pytest.raises(InputError, match="There is no store in"):
        Store(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
