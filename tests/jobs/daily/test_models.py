"""Training in `daily`, and forecasting with what was trained."""

from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from jobs.daily import training
from jobs.route import load_trip_planner
from sections.learning.training import fit
from storage.arrays.models import model_key
from tests.support.commuting import QUICK_TRAINING, commuting, commuting_kmh
from tests.support.servers import dask_cluster
from tests.support.tables import readings, times
from tests.support.traffic import CROSSING_IDS, PAIR, load, notes, published_forecasts, speeds

pytestmark = pytest.mark.usefixtures("quick_fits")

AT = "2024-05-16 16:00Z"
MODELS = "SELECT last_date::text, accepted FROM models WHERE method = 'boosted' ORDER BY model_id"
USED = """SELECT c.method, last_date::text FROM cycles c LEFT JOIN models USING (model_id)
          WHERE issued_at = %s"""


@pytest.fixture(scope="module")
def trained(open_roadcast, tmp_path_factory):
    """With a model of the dates up to 15 May. a2 has never reported, and B2 is silent on the 16th."""
    tables = commuting(AT)
    tables["readings"] = [
        row
        for row in tables["readings"]
        if row["detector_id"] != "a2" and not (row["detector_id"] > "b" and row["time"].day == 16)
    ]
    with open_roadcast() as roadcast:
        roadcast.configure(QUICK_TRAINING)
        load(roadcast, tmp_path_factory.mktemp("commuting"), **tables)
        assert "boosted trained on dates up to 2024-05-15; on held-out" in roadcast.ok("daily").out
        yield roadcast


@pytest.fixture
def pair(roadcast, tmp_path):
    """Two loops through May, with no model yet."""
    roadcast.configure(QUICK_TRAINING)
    rows = readings("ab", times("2024-05-01", "2024-06-01", 15), speed_kmh=commuting_kmh)
    load(roadcast, tmp_path, detectors=PAIR, readings=rows)
    return roadcast


def _daily(roadcast, day):
    return roadcast.ok("daily", "--at", f"2024-05-{day:02} 03:00Z").out


def _used(roadcast, at):
    """The method of a new cycle, and the last date that it had learned from."""
    roadcast.ok("cycle", "--at", at)
    return roadcast.sql(USED, at)[0]


def _train_with_bias(monkeypatch, bias_kmh):
    def biased(examples, *rest):
        return fit(replace(examples, speed_kmh=examples.speed_kmh + bias_kmh), *rest)

    monkeypatch.setattr(training, "fit", biased)


def test_daily_trains_with_enough_history_and_then_on_schedule(pair):
    assert "trained once 14 dates have ended; 13 have" in _daily(pair, 14)
    assert pair.sql(MODELS) == []
    assert _used(pair, "2024-05-14 16:00Z") == ("analog", "2024-05-13")
    assert "boosted has no model" in pair.column("SELECT notes[1] FROM cycles")[0]
    for day in (15, 15, 21):
        _daily(pair, day)
        assert pair.sql(MODELS) == [("2024-05-14", True)]
    _daily(pair, 22)
    assert [last_date for last_date, _ in pair.sql(MODELS)] == ["2024-05-14", "2024-05-21"]


def test_only_a_model_that_is_no_worse_replaces_the_last(pair, monkeypatch):
    pair.configure(QUICK_TRAINING + "every_days = 3")
    with monkeypatch.context() as patch:
        patch.setattr(training, "_FIRST_MODEL_TOLERANCE", (np.inf, 0))
        _train_with_bias(patch, 10)
        _daily(pair, 15)
        _train_with_bias(patch, 30)
        assert "and refused" in _daily(pair, 18)
    assert _used(pair, "2024-05-18 16:00Z") == ("boosted", "2024-05-14")
    assert len(list((pair.home / "zarr" / "models").iterdir())) == 1
    assert "the last model by" in _daily(pair, 21)
    assert pair.sql(MODELS) == [("2024-05-14", True), ("2024-05-17", False), ("2024-05-20", True)]
    assert _used(pair, "2024-05-21 00:00Z") == ("boosted", "2024-05-20")
    assert _used(pair, "2024-05-20 23:55Z") == ("boosted", "2024-05-14")


def test_first_model_that_is_far_worse_than_analog_is_refused(pair, monkeypatch):
    _train_with_bias(monkeypatch, 30)
    assert "and refused" in _daily(pair, 15)
    assert _used(pair, "2024-05-15 16:00Z")[0] == "analog"


def test_model_that_fails_its_trial_is_not_kept(pair, monkeypatch):
    monkeypatch.setattr(training, "fit", lambda *arguments: replace(fit(*arguments), names=("other",)))
    result = pair("daily", "--at", "2024-05-15 03:00Z")
    assert (result.status, pair.sql(MODELS)) == (1, [])
    assert "Training boosted failed" in result.err


def test_short_span_of_examples_is_not_all_held_out(pair):
    pair.configure(QUICK_TRAINING + "days = 7\nfewest_days = 7")
    assert "boosted trained" in _daily(pair, 31)


def test_model_of_new_settings_is_judged_against_analog_if_the_last_saw_every_date(pair):
    _daily(pair, 15)
    pair.configure(QUICK_TRAINING + "days = 100")
    assert "km/h, analog by" in _daily(pair, 15)


def test_missing_model_gives_way_to_analog_until_daily_trains_again(pair):
    _daily(pair, 15)
    (stored,) = (pair.home / "zarr" / "models").iterdir()
    stored.unlink()
    assert _used(pair, AT)[0] == "analog"
    assert "is missing" in notes(pair)
    _daily(pair, 16)
    assert _used(pair, AT) == ("boosted", "2024-05-15")


@pytest.mark.parametrize("cause", ["damaged", "cannot be read"])
def test_unreadable_model_gives_analogs_own_forecast_and_says_why(trained, cause):
    trained.ok("cycle", "--at", AT, "--method", "analog")
    analog = published_forecasts(trained, AT)
    (sound,) = trained.column("SELECT model_key FROM internal.models WHERE method = 'boosted'")
    key = model_key(b"what was written" if cause == "damaged" else b"no archive")
    (trained.home / "zarr" / key).write_bytes(b"no archive")
    point_at = "UPDATE internal.models SET model_key = %s WHERE method = 'boosted'"
    trained.sql(point_at, key)
    try:
        assert _used(trained, AT) == ("analog", "2024-05-15")
    finally:
        trained.sql(point_at, sound)
    assert cause in notes(trained)
    assert set(trained.column("SELECT method FROM cycle_sections WHERE issued_at = %s", AT)) == {"analog"}
    assert published_forecasts(trained, AT) | {"cycle_sections": []} == analog | {"cycle_sections": []}


def test_cycle_uses_nothing_that_was_learned_from_its_own_date(trained):
    assert _used(trained, "2024-05-15 23:55Z") == ("analog", None)
    assert _used(trained, "2024-05-16 00:00Z") == ("boosted", "2024-05-15")


def test_boosted_copes_with_coarse_steps_a_dead_detector_and_silent_sections(trained):
    assert _used(trained, AT)[0] == "boosted"
    found = trained.sql("SELECT method, notes::text FROM cycle_sections WHERE issued_at = %s", AT)
    assert [method for method, _ in found] == ["boosted"] * 4
    assert sum("no usable reading" in said for _, said in found) == 2
    scenarios = speeds(trained)
    assert scenarios.keys() == set(CROSSING_IDS) - {"a2"}
    for course in scenarios.values():
        at_five, at_nine = course[12], course[60]
        assert 25 < at_five < 80 < 92 < at_nine < 113


def test_matches_explain_boosted_with_earlier_working_days(trained):
    _used(trained, AT)
    found = trained.sql(
        """SELECT array_agg(matched_date), array_agg(distance ORDER BY rank), sum(weight)
           FROM matches WHERE issued_at = %s GROUP BY section_id""",
        AT,
    )
    assert len(found) == 4
    for dates, distances, weight in found:
        assert all(day < date(2024, 5, 16) and day.weekday() < 5 for day in dates)
        assert (distances, weight) == (sorted(distances), pytest.approx(1))


@pytest.mark.parametrize("method", ["boosted", "analog"])
def test_ranges_hold_the_forecast_and_route_agrees_with_the_view(trained, method):
    trained.ok("cycle", "--at", AT, "--method", method)
    for low, middle, high, view in (
        ("speed_p10_kmh", "speed_kmh", "speed_p90_kmh", "latest_speed_forecasts"),
        ("minutes_p10", "minutes", "minutes_p90", "latest_travel_time_forecasts"),
    ):
        holds = f"0 < {low} AND {middle} BETWEEN {low} AND {high} AND {low} < {high}"
        assert trained.column(f"SELECT DISTINCT {holds} FROM {view}") == [True]
    trips = trained.sql(
        """SELECT from_detector, to_detector, minutes, minutes_p10, minutes_p90
           FROM latest_travel_time_forecasts JOIN routes USING (route_id) WHERE depart_at = '2024-05-16 17:00Z'"""
    )
    assert trips
    with trained.workspace() as workspace:
        for origin, destination, *minutes in trips:
            trip = load_trip_planner(workspace, origin, destination)[0].leaving(
                datetime(2024, 5, 16, 17, tzinfo=UTC)
            )
            assert [trip.minutes, trip.minutes_p10, trip.minutes_p90] == pytest.approx(minutes, abs=0.002)


def test_model_is_the_same_on_one_worker_and_in_other_regions(trained, tmp_path):
    query = """SELECT model_key, mae_kmh, speed_stretch, travel_stretch FROM internal.models
               WHERE method = 'boosted'"""
    (before,) = trained.sql(query)
    trained.sql("UPDATE internal.models SET method = 'set aside' WHERE method = 'boosted'")
    trained.ok("regions", "--count", "3")
    with dask_cluster(1) as cluster:
        replace(trained, scheduler=cluster.scheduler_address).ok("daily")
    assert trained.sql(query) == [before]


def test_one_detector_is_enough_to_train_on(roadcast, tmp_path):
    roadcast.configure(QUICK_TRAINING)
    rows = readings("a", times("2024-05-01", AT, 60), speed_kmh=commuting_kmh)
    load(roadcast, tmp_path, detectors=PAIR[:1], readings=rows)
    assert "boosted trained" in roadcast.ok("daily").out
