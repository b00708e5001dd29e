"""`boosted` learns from detectors in other sections, and loses nothing to late readings but the horizon.

The traffic is simulated: b, on another road, repeats the random speeds of a a quarter of an hour later.
"""

from datetime import datetime

import numpy as np
import pytest
from scipy.signal import lfilter

from jobs.runtime.forecasting.forecaster import load_forecaster
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import slot_of
from tests.support.tables import detector, readings, times
from tests.support.traffic import load, speeds

AT = "2024-05-26 09:00Z"
NOW, B, QUARTER_HOUR = slot_of(datetime.fromisoformat(AT)), 1, 2


@pytest.fixture(scope="module")
def trained(open_roadcast, tmp_path_factory, quick_fits):
    when = times("2024-05-01", "2024-05-27")
    series = 90 + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(0, 7, len(when) + 3))

    def speed_kmh(name, time):
        return round(series[slot_of(time) - slot_of(when[0]) + 3 * (name == "a")], 1)

    detectors = [detector("a", 0), detector("b", 0, "B2", "E")]
    with open_roadcast() as roadcast, pytest.MonkeyPatch.context() as patch:
        patch.setattr("sections.learning.network_training._BATCH_ROWS", 64)
        roadcast.configure("[training]\nexamples = 3000")
        rows = readings("ab", when, speed_kmh=speed_kmh)
        load(roadcast, tmp_path_factory.mktemp("leader"), detectors=detectors, readings=rows)
        roadcast.ok("daily", "--at", AT)
        yield roadcast


def replayed(roadcast, method, slots, delay_slots=0):
    with roadcast.workspace() as workspace, locked_snapshot(workspace) as snapshot:
        today = int(workspace.clock.day(NOW))
        plan = update_inputs_and_plan(workspace, snapshot, range(today, today + 1), [method])
        forecaster = load_forecaster(workspace, method, today)
        return list(replay(workspace, plan, forecaster, list(slots), delay_slots=delay_slots))


def test_a_detector_is_foretold_by_one_in_another_section(trained):
    def mae_kmh(method):
        issues = replayed(trained, method, range(NOW, NOW + 120, 3))
        return np.mean([abs(i.speed_kmh - i.measured_kmh)[B, QUARTER_HOUR] for i in issues])

    assert len(trained.sql("SELECT * FROM sections")) == 2
    assert mae_kmh("boosted") < 0.75 * mae_kmh("pretrained")


def test_a_live_cycle_blends_as_a_replay_does(trained):
    trained.ok("cycle", "--at", AT)
    (issue,) = replayed(trained, "boosted", [NOW])
    assert speeds(trained)["b"] == pytest.approx(issue.speed_kmh[B].tolist(), abs=0.006)


def test_late_readings_give_the_forecast_that_was_made_when_they_ended(trained):
    (on_time,), (late,) = replayed(trained, "boosted", [NOW]), replayed(trained, "boosted", [NOW + 3], 3)
    predicted_steps = np.array([3, 5, 11, 47])
    assert late.speed_kmh[:, predicted_steps - 3] == pytest.approx(
        on_time.speed_kmh[:, predicted_steps], abs=0.02
    )
