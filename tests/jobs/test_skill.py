"""On real freeways, the methods rank as the manual says."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from jobs.runtime.forecasting.forecaster import load_forecaster
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.replay import replay
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import day_of
from tests.support.tables import write_folder

METHODS = ("boosted", "pretrained", "analog", "persistence", "weekly")
AN_HOUR_AHEAD = 11


@pytest.mark.usefixtures("short_trials")
def test_boosted_beats_analog_which_beats_the_plain_guesses(roadcast, real_data, tmp_path):
    """Trained on three weeks of two freeways, and tried on the fourth, which the shipped model has not seen."""
    source = real_data / "orange-county"
    detectors = pl.read_csv(source / "detectors.csv").filter(pl.col("road").is_in(["I-5", "SR-55"]))
    write_folder(tmp_path, detectors=detectors.to_dicts())
    rows = pl.read_parquet(source / "readings" / "2022-01.parquet")
    kept = pl.col("detector_id").cast(pl.Int64).is_in(detectors["detector_id"].to_list())
    rows.filter(kept).write_parquet(tmp_path / "readings.parquet")
    roadcast.configure("[training]\nexamples = 30000")
    roadcast.ok(
        "run", tmp_path, "--timezone", "America/Los_Angeles", "--country", "US", "--at", "2022-01-22 00:00"
    )
    first_day, mae_kmh, inside = day_of(date(2022, 1, 22)), {}, {}
    with roadcast.workspace() as workspace, locked_snapshot(workspace) as snapshot:
        plan = update_inputs_and_plan(workspace, snapshot, range(first_day, first_day + 7), METHODS)
        slots = range(*workspace.clock.midnight([first_day, first_day + 7]).tolist(), 31)
        for method in METHODS:
            forecaster = load_forecaster(workspace, method, first_day)
            assert forecaster.method == method
            issues = replay(workspace, plan, forecaster, slots)
            cases = np.array([(i.speed_kmh, i.p10_kmh, i.p90_kmh, i.measured_kmh) for i in issues])
            cases = cases[..., AN_HOUR_AHEAD].swapaxes(0, 1)
            speed, p10, p90, measured = cases[:, np.isfinite(cases).all(axis=0)]
            mae_kmh[method] = np.abs(speed - measured).mean()
            inside[method] = np.mean((p10 <= measured) & (measured <= p90))
    assert max(mae_kmh["boosted"], mae_kmh["pretrained"]) < 0.95 * mae_kmh["analog"]
    assert 0.72 < inside["pretrained"] < 0.88
    assert mae_kmh["analog"] < min(mae_kmh["persistence"], mae_kmh["weekly"])
    assert 0.72 < inside["boosted"] < 0.88
