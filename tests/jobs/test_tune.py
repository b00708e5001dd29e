import tomllib
from contextlib import ExitStack
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.snapshot import take_snapshot
from jobs.tune.sample import TuningSample
from sections.clock import day_of
from tests.support.tables import readings, times
from tests.support.traffic import PAIR, load

ONE_NEIGHBOUR = "# Our roads\n[matching]\nneighbours = 1  # a guess\nflow_weight = 0.3\nthreshold_days = 0\n"
QUICKLY = ("--method", "mknn", "--generations", 1, "--population", 5)
NOISE_KMH = np.random.default_rng(0).integers(60, 120, (22, 288, 2))
"""By day of May. One matched date is a poor forecast of it, and the mean of many the best there is."""
NOISE_KMH[14] = NOISE_KMH[7]
REPEATED_KMH = np.concatenate([NOISE_KMH[:15], NOISE_KMH[8:15]])
"""The same until the last week, which repeats the one before: there one matched date is exactly right."""


def _load(roadcast, speeds_kmh, stop="2024-05-22"):
    def speed_kmh(name, time):
        return speeds_kmh[time.day, time.hour * 12 + time.minute // 5, "ab".index(name)]

    rows = readings("ab", times("2024-05-01", stop), speed_kmh=speed_kmh)
    load(roadcast, roadcast.home / "input", detectors=PAIR, readings=rows)


@pytest.fixture(scope="module")
def tuned(open_roadcast):
    """For each kind of last week: the store, what tune printed, and the settings that it left."""
    with ExitStack() as stack:
        found = {}
        for name, speeds_kmh in {"noise": NOISE_KMH, "repeated": REPEATED_KMH}.items():
            roadcast = stack.enter_context(open_roadcast())
            _load(roadcast, speeds_kmh)
            roadcast.configure(ONE_NEIGHBOUR)
            result = roadcast.ok("tune", *QUICKLY)
            found[name] = roadcast, result, (roadcast.home / "roadcast.toml").read_text()
        yield found


def test_better_settings_replace_bad_ones(tuned):
    _, result, text = tuned["noise"]
    saved = tomllib.loads(text)["matching"]
    assert saved["neighbours"] > 1
    assert {name: value for name, value in saved.items() if "weight" in name} == {"flow_weight": 0.3}
    assert "# Our roads" in text
    assert "# a guess" in text
    assert "Generation 1 of 1" in result.err
    # Two draws from a range of 60 differ by a third of it.
    (later,) = (line for line in result.out.splitlines() if "2024-05-15 to 2024-05-21" in line)
    assert float(later.split()[-3]) == pytest.approx(20, abs=0.5)


def test_settings_that_lose_on_the_later_days_are_not_saved(tuned):
    _, result, text = tuned["repeated"]
    assert "Nothing was saved" in result.out
    assert text == ONE_NEIGHBOUR


def test_the_later_days_do_not_change_what_the_search_finds(tuned):
    noise, repeated = (result.out.partition("later,") for _, result, _ in tuned.values())
    assert noise[0] == repeated[0]
    assert noise[2] != repeated[2]


def test_errors_are_those_of_the_live_method_with_its_thresholds(tuned):
    roadcast, days = tuned["noise"][0], day_of(date(2024, 5, 20)) + np.arange(2)
    roadcast.configure("[matching]\nneighbours = 1\nwindow_min = 30\nrematch_percentile = 20\n")
    with roadcast.workspace() as workspace:
        live = workspace.settings.parameters
        never = replace(live, matching=replace(live.matching, threshold_days=0))
        snapshot = take_snapshot(workspace)
        bare = update_inputs_and_plan(workspace, snapshot, range(days[0] - 28, days[-1] + 1), [])
        sample = TuningSample(workspace, bare, days, forecasts=48, seed=0)
        errors, _ = sample.errors("", "mknn", [live, never])
        plan = update_inputs_and_plan(workspace, snapshot, range(days[0], days[-1] + 1), ["mknn"])
        issues = replay(workspace, plan, Forecaster("mknn"), sample.slots.tolist())
        expected = sum(np.nansum(np.abs(issue.speed_kmh - issue.measured_kmh)) for issue in issues)
    assert errors[0].sum() == pytest.approx(expected, rel=1e-5)
    assert errors[1].sum() != pytest.approx(expected, rel=1e-5)


def test_by_default_the_analogs_of_boosted_are_tuned(tuned):
    roadcast = tuned["noise"][0]
    roadcast.configure("[analog]\nneighbours = 1\nfade_min = 1000\n")
    assert (
        "`roadcast daily` retrains boosted" in roadcast.ok("tune", "--generations", 1, "--population", 5).out
    )
    assert tomllib.loads((roadcast.home / "roadcast.toml").read_text())["analog"]["fade_min"] < 1000


def test_too_little_history_is_refused(roadcast):
    _load(roadcast, NOISE_KMH, stop="2024-05-03 12:00")
    assert "2 of the 21 dates" in roadcast.refused("tune")


def test_too_short_a_span_and_too_little_effort_are_refused(tuned):
    roadcast = tuned["repeated"][0]
    assert "within 2024-05-08 to 2024-05-21" in roadcast.refused("tune", "--from", "2024-05-10")
    assert "13 of the 14 dates" in roadcast.refused("tune", "--to", "2024-05-20")
    assert "--population must be at least 5" in roadcast.refused("tune", "--population", 4)


def test_a_method_with_nothing_to_tune_is_refused(tuned):
    assert '"weekly" has nothing to tune' in tuned["repeated"][0].refused("tune", "--method", "weekly")
