"""Training in `daily`, and forecasting with what was trained."""

from dataclasses import replace
from datetime import UTC, date, datetime
from itertools import chain

import pytest

from jobs.daily import training
from jobs.route import load_trip_planner
from sections.learning.perceptron import _CORRECTION_KMH, _FIRST_GAIN
from sections.learning.training import fine_tune
from storage.arrays.models import model_key
from tests.support.commuting import QUICK_TRAINING, commuting, commuting_kmh
from tests.support.servers import dask_cluster
from tests.support.tables import readings, times
from tests.support.traffic import CROSSING_IDS, PAIR, load, notes, published_forecasts, speeds

pytestmark = pytest.mark.usefixtures("quick_fits")

AT = "2024-05-16 16:00Z"
MODELS = "SELECT last_date::text, accepted FROM models WHERE rival_mae_kmh IS NOT NULL ORDER BY model_id"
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
    def biased(*arguments):
        model = fine_tune(*arguments)
        for perceptron in chain(*model.ensembles.values()):
            perceptron.layers[-1][_FIRST_GAIN, -1] += bias_kmh / _CORRECTION_KMH
        return model

    monkeypatch.setattr(training, "fine_tune", biased)
    monkeypatch.setattr(training, "_MIN_NETWORK_DAYS", 100)


def _daily_that_accepts(roadcast, day, monkeypatch):
    """A model that is trained so briefly may or may not beat the shipped one."""
    with monkeypatch.context() as patch:
        patch.setattr(training, "_is_no_worse", lambda *_: True)
        return _daily(roadcast, day)


def _stored_models(roadcast):
    return list((roadcast.home / "zarr").glob("models/*"))


def test_daily_calibrates_the_shipped_model_and_then_trains_on_schedule(pair):
    assert "uses the shipped model until 14 dates have ended; 5 have" in _daily(pair, 6)
    assert _used(pair, "2024-05-06 16:00Z") == ("boosted", None)
    assert "Ranges: boosted calibrated" in _daily(pair, 14)
    assert (pair.sql(MODELS), _used(pair, "2024-05-14 16:00Z")) == ([], ("boosted", "2024-05-13"))
    for day in (15, 15, 21):
        _daily(pair, day)
        assert pair.sql(MODELS) == [("2024-05-14", True)]
    _daily(pair, 22)
    assert [last_date for last_date, _ in pair.sql(MODELS)] == ["2024-05-14", "2024-05-21"]


def test_only_a_model_that_is_no_worse_replaces_the_last(pair, monkeypatch):
    pair.configure(QUICK_TRAINING + "every_days = 3")
    assert "the shipped model by" in _daily_that_accepts(pair, 15, monkeypatch)
    _train_with_bias(monkeypatch, 30)
    # The last model has to beat the shipped one too, so here the shipped one is made to lose.
    verdicts = iter([True])
    monkeypatch.setattr(training, "_is_no_worse", lambda own, rival: next(verdicts, own <= rival))
    said = _daily(pair, 18)
    assert "and refused" in said
    assert "the last model by" in said
    assert pair.sql(MODELS) == [("2024-05-14", True), ("2024-05-17", False)]
    assert _used(pair, "2024-05-18 16:00Z") == ("boosted", "2024-05-14")
    assert len(_stored_models(pair)) == 1


def test_shipped_model_is_kept_if_training_does_worse(pair, monkeypatch):
    _train_with_bias(monkeypatch, 30)
    assert "and the shipped model kept" in _daily(pair, 15)
    assert (_used(pair, AT)[0], _stored_models(pair)) == ("boosted", [])
    kept = speeds(pair)
    pair.ok("cycle", "--at", AT, "--method", "pretrained")
    assert speeds(pair) == kept


def test_model_that_fails_its_trial_is_not_kept(pair, monkeypatch):
    monkeypatch.setattr(training, "fine_tune", lambda start, *_: replace(start, names=("other",)))
    result = pair("daily", "--at", "2024-05-15 03:00Z")
    assert (result.status, pair.sql(MODELS)) == (1, [])
    assert "Training boosted failed" in result.err


def test_a_model_of_release_0_1_gives_way_to_the_shipped_one_without_a_gap(pair):
    pair.sql(
        """INSERT INTO internal.models (method, last_date, version, accepted, model_key)
           VALUES ('boosted', '2024-05-14', 1, true, 'models/0123.format-1.npz')"""
    )
    assert _used(pair, AT) == ("boosted", None)
    assert "failed" not in notes(pair)
    assert "boosted trained" in _daily(pair, 15)


def test_boosted_forecasts_from_the_first_hour_and_a_queue_clears(roadcast, tmp_path):
    rows = readings(
        "ab", times("2024-05-06 16:00", "2024-05-06 17:00"), speed_kmh=lambda _, t: 105 - 1.3 * t.minute
    )
    load(roadcast, tmp_path, detectors=PAIR, readings=rows)
    assert _used(roadcast, "2024-05-06 17:00Z") == ("boosted", None)
    for course in speeds(roadcast).values():
        assert course[0] < 55 < 70 < course[-1]
    chances = "SELECT congestion_probability FROM latest_speed_forecasts WHERE horizon_min IN (5, 360)"
    soon, _, late, _ = roadcast.column(f"{chances} ORDER BY horizon_min")
    assert soon > 0.7 > 0.3 > late


def test_short_span_of_examples_is_not_all_held_out(pair):
    pair.configure(QUICK_TRAINING + "days = 7\nfewest_days = 7")
    assert "boosted trained" in _daily(pair, 31)


def test_missing_model_gives_way_to_the_shipped_one_until_daily_trains_again(pair, monkeypatch):
    _daily_that_accepts(pair, 15, monkeypatch)
    (stored,) = _stored_models(pair)
    stored.unlink()
    assert _used(pair, AT)[0] == "pretrained"
    assert "is missing" in notes(pair)
    _daily(pair, 16)
    assert _used(pair, AT) == ("boosted", "2024-05-15")


@pytest.mark.parametrize("cause", ["damaged", "cannot be read"])
def test_unreadable_model_gives_the_shipped_ones_forecast_and_says_why(trained, cause):
    trained.ok("cycle", "--at", AT, "--method", "pretrained")
    shipped = published_forecasts(trained, AT)
    (sound,) = trained.column("SELECT model_key FROM internal.models WHERE method = 'boosted'")
    key = model_key(b"what was written" if cause == "damaged" else b"no archive")
    (trained.home / "zarr" / key).write_bytes(b"no archive")
    point_at = "UPDATE internal.models SET model_key = %s WHERE method = 'boosted'"
    trained.sql(point_at, key)
    try:
        assert _used(trained, AT) == ("pretrained", None)
    finally:
        trained.sql(point_at, sound)
    assert cause in notes(trained)
    assert set(trained.column("SELECT method FROM cycle_sections WHERE issued_at = %s", AT)) == {"pretrained"}
    assert published_forecasts(trained, AT) | {"cycle_sections": []} == shipped | {"cycle_sections": []}


def test_cycle_uses_nothing_that_was_learned_from_its_own_date(trained):
    assert _used(trained, "2024-05-15 23:55Z") == ("boosted", None)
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


@pytest.mark.long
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
