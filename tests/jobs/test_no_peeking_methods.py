"""No method, nor its training and calibration, draws on anything from after its issue time."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import slot_of
from sections.history.view import History
from sections.methods.registry import METHODS
from tests.support.commuting import QUICK_TRAINING, commuting, incident
from tests.support.tables import readings, times
from tests.support.traffic import PAIR, load, noisy_value

LEARNED = """SELECT method, last_date, accepted, mae_kmh, model_key, speed_stretch, travel_stretch
             FROM internal.models ORDER BY model_id"""
END = "2024-05-15 08:00"


def _changed_from(moment, tables):
    """Other speeds, counts and rain in every interval that ends later; other ends and starts of incidents."""
    step_min = {"a": 5, "b": 15}

    def is_later(row, minutes):
        return row["time"] + timedelta(minutes=minutes) > moment

    def reading_now(row):
        other = {"speed_kmh": noisy_value(row["detector_id"], row["time"]), "flow": 7, "occupancy_pct": 60}
        return row | other if is_later(row, step_min[row["detector_id"][0]]) else row

    return tables | {
        "readings": [reading_now(row) for row in tables["readings"]],
        "weather": [row | {"precipitation_mm": 9} if is_later(row, 60) else row for row in tables["weather"]],
        "incidents": [
            *(
                r | {"duration_min": 300} if is_later(r, r["duration_min"]) else r
                for r in tables["incidents"]
            ),
            incident(moment + timedelta(seconds=1), 20) | {"position_km": 7},
        ],
    }


def _forecasts(roadcast, at, method):
    roadcast.ok("cycle", "--at", at, "--method", method)
    return [
        roadcast.sql(f"SELECT * FROM {view} WHERE issued_at = %s ORDER BY 2, 3", at)
        for view in ("speed_forecasts", "flow_forecasts", "travel_time_forecasts", "matches")
    ]


@pytest.mark.usefixtures("quick_fits")
def test_changing_all_later_data_moves_no_forecast_of_any_method(new_roadcast, tmp_path):
    """So soon after midnight, a trial or an example that ran past its last date would meet changed data."""
    at, later = "2024-05-15 00:35Z", "2024-05-15 01:00Z"
    tables, seen = commuting(END), []
    for folder, given in {"one": tables, "other": _changed_from(datetime.fromisoformat(at), tables)}.items():
        roadcast, earlier_forecasts = new_roadcast(), {}
        roadcast.configure(QUICK_TRAINING)
        load(roadcast, tmp_path / folder, **given)
        for method in METHODS:
            roadcast.ok("daily", "--at", at, "--method", method)
            earlier_forecasts[method] = _forecasts(roadcast, at, method)
            if method == "boosted":
                later_forecasts = _forecasts(roadcast, later, method)
            query = "SELECT method, status, model_id IS NOT NULL FROM cycles WHERE issued_at = %s"
            assert roadcast.sql(query, at) == [(method, "complete", method != "pretrained")]
        seen.append((roadcast.sql(LEARNED), earlier_forecasts, later_forecasts))
    (learned, earlier, after), (other_learned, other_earlier, other_after) = seen
    assert learned == other_learned
    assert [method for method, _, _, _, model_key, *_ in learned if model_key] == ["boosted"]
    assert [method for method in METHODS if earlier[method] != other_earlier[method]] == []
    assert after != other_after


@pytest.fixture(scope="module")
def known_at(open_roadcast, tmp_path_factory):
    """An incident from 16:02 to 16:32, one on the other carriageway, and rain from 16:00 to 17:00."""
    start = datetime.fromisoformat("2024-05-02 16:02Z")
    with open_roadcast() as roadcast:
        load(
            roadcast,
            tmp_path_factory.mktemp("conditions"),
            detectors=PAIR,
            readings=readings("ab", times("2024-05-01", "2024-05-03", 60), speed_kmh=90),
            incidents=[incident(start, 30), incident(start, 5) | {"direction": "S"}],
            weather=[
                {"time": time, "precipitation_mm": 4 * (time.hour == 16)}
                for time in times("2024-05-02", "2024-05-03", 60)
            ],
        )
        with roadcast.workspace() as workspace, locked_snapshot(workspace) as snapshot:
            today = int(workspace.clock.day(slot_of(start)))
            plan = update_inputs_and_plan(workspace, snapshot, range(today, today + 1), ["boosted"])
    context = plan.context(plan.snapshot.layout(today).sections[0])
    return lambda time: History(context, {}, slot_of(datetime.fromisoformat(f"2024-05-02 {time}Z")))


@pytest.mark.parametrize(
    ("time", "has_ended"),
    [("16:00", []), ("16:05", [False]), ("16:30", [False]), ("16:35", [True]), ("23:00", [])],
)
def test_incident_counts_from_its_start_and_its_duration_from_its_end(known_at, time, has_ended):
    assert np.isfinite(known_at(time).incidents.ended_by).tolist() == has_ended


@pytest.mark.parametrize(("time", "rain_mm"), [("16:55", 0), ("17:00", 4), ("17:55", 4), ("18:00", 0)])
def test_rain_of_the_last_hour_counts_once_it_is_reported(known_at, time, rain_mm):
    assert known_at(time).precipitation_mm(12) == rain_mm
