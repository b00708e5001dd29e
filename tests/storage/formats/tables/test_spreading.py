"""Readings longer than five minutes whose length is not a stored step."""

from itertools import count

import numpy as np
import polars as pl
import pytest

from sections.clock import Clock
from storage.formats import ReadReport, Resampler, is_regular

START_S = 1_714_521_600  # a midnight


@pytest.fixture
def resample(tmp_path):
    """Resample files in turn, and return what a store would then hold, by detector and minute."""
    numbers = count()

    def resample(*files, report=None):
        kept, stored = {}, {}

        def merge(slot, parts):
            kept[slot] = pl.concat([kept.get(slot, parts.clear()), parts])
            return kept[slot]

        for rows in files:
            (folder := tmp_path / str(next(numbers))).mkdir()
            # So many detectors make the spans an hour long.
            resampler = Resampler("feed", Clock("UTC"), 50_000, folder, report or ReadReport())
            resampler.spill([rows])
            for batch in resampler.batches(merge):
                for row in batch.iter_rows(named=True):
                    stored[row["detector"], (row["time_s"] - START_S) // 60] = row
        return dict(sorted(stored.items()))

    return resample


def series(step_s, start_s=0, detector=0, **measures):
    rows = pl.DataFrame(measures).cast(pl.Float32)
    time_s = START_S + start_s + pl.int_range(pl.len()) * step_s
    return rows.with_columns(time_s=time_s, detector=detector, step_s=step_s)


def values(stored, name):
    return {minute: row[name] for (_, minute), row in stored.items()}


def test_six_minutes_are_shared_out_from_the_interval_in_which_they_end(resample):
    stored = resample(series(360, flow=[60, 120, 0, 30, 66], speed_kmh=[100, 50, None, 80, 80]))
    assert values(stored, "flow") == {5: 50, 10: 10 + 80, 15: 40, 20: 10, 25: 20 + 11, 30: 55}
    assert stored[0, 10]["speed_kmh"] == pytest.approx(90 / (10 / 100 + 80 / 50))


def test_without_counts_pieces_are_weighted_by_their_length(resample):
    row = resample(series(360, speed_kmh=[100, 50], occupancy_pct=[5, 10]))[0, 10]
    assert (row["speed_kmh"], row["occupancy_pct"]) == pytest.approx((5 / (1 / 100 + 4 / 50), 9))


def test_the_tail_of_a_reading_waits_for_the_next(resample):
    assert values(resample(series(360, flow=[60])), "flow") == {5: 50}


@pytest.mark.parametrize("step_s", [330, 360, 420, 720, 1500, 2700])
def test_counts_are_conserved_in_one_file_or_many_in_any_order(resample, step_s):
    random = np.random.default_rng(step_s)
    # Empty readings at both ends keep the scaling of half-covered intervals out of the total.
    counts = [0] * 4 + random.integers(0, 200, 8).tolist() + [0] * 4
    rows = series(step_s, 7200 - 6 * step_s, flow=counts)
    assert not is_regular(rows, Clock("UTC"))
    at_once = values(resample(rows), "flow")
    assert sum(at_once.values()) == sum(counts)
    assert all(flow == round(flow) >= 0 for flow in at_once.values())
    order = [*random.permutation(len(counts)).tolist(), 6]
    assert values(resample(*(rows[index] for index in order)), "flow") == at_once


@pytest.mark.parametrize("step_s", [330, 360, 420, 1500])
def test_no_reading_is_in_an_interval_that_ends_before_it(resample, step_s):
    starts_s = range(0, 600, 30)
    rows = pl.concat(series(step_s, start_s, index, flow=[50]) for index, start_s in enumerate(starts_s))
    stored = resample(rows)
    assert {detector for detector, _ in stored} == set(range(len(starts_s)))
    assert all(60 * (minute + 5) >= starts_s[detector] + step_s for detector, minute in stored)


def test_sites_with_different_stamps_are_each_completed(resample):
    sites = [series(360, 720 * site, site, flow=[60, 120, 0, 30, 66]) for site in range(3)]
    assert resample(*(pl.concat(site[index] for site in sites) for index in range(5))) == resample(
        pl.concat(sites)
    )


def test_six_minute_stamps_without_a_step_draw_a_warning(resample):
    report = ReadReport()
    resample(series(360, flow=[60] * 10).drop("step_s"), report=report)
    assert "--step 6" in report.warnings[0]
