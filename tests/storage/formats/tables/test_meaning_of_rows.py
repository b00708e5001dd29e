"""Stamps, units, marks and headers: what a user's table means, and the warnings when that is in doubt."""

import random
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest

from storage.formats.tables.columns import find_header
from tests.support import stores
from tests.support.converting import column, converted, refusal
from tests.support.tables import detector

START = datetime(2024, 3, 4, 8, tzinfo=UTC)


def table(header, cells, step_min=5, count=4):
    stamps = (START + timedelta(minutes=step_min * index) for index in range(count))
    return header + "\n" + "".join(f"{stamp.isoformat()},{cells}\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("header", "cells", "flags", "measure", "value"),
    [
        ("timestamp,value", "60", ["--speed-unit", "mph"], "speed_kmh", 96.561),
        ("timestamp,value", "60", ["--columns", "speed_mph=value"], "speed_kmh", 96.561),
        ("when,remark,volume", "none,90", ["--columns", "time=when,flow=volume"], "flow", 90),
        ("time,speed_kmh,flow", "80,90", [], "flow", 90),
    ],
)
def test_detector_flag_names_a_files_only_detector(save, header, cells, flags, measure, value):
    rows, report = converted(save(table(header, cells)), "--detector", "K9", *flags)
    assert [row["detector_id"] for row in rows] == ["K9"] * 4
    assert column(rows, measure) == [value] * 4
    assert "Warning" not in report


def test_heading_that_names_a_detector_of_the_network_beats_the_flag(read):
    rows, report = read(table("time,A", "80"), "UTC", "kmh", detector="7")
    assert set(rows["detector"]) == {0}
    assert "--detector has no effect" in report.warnings[0]


def test_rows_that_only_an_unused_column_tells_apart_draw_a_warning(save):
    text = table("time,detector_id,direction,flow", "A,N,50") + table("", "A,S,70")
    report = converted(save(text))[1]
    assert "Columns not used: direction" in report
    assert "(direction) tells them apart" in report
    assert "Warning" not in converted(save(text), "--columns", "lane=direction")[1]


def test_end_stamps_move_back_by_each_detectors_own_step(read):
    draw = random.Random(1)
    for _ in range(5):
        steps = {name: draw.choice([1, 5, 15, 60]) for name in ("A", "007", "7")}
        ends = [(name, index * step) for name, step in steps.items() for index in (1, 2, 3, 4, 7)]
        draw.shuffle(ends)
        lines = (f"{(START + timedelta(minutes=end)).isoformat()},{name},80\n" for name, end in ends)
        rows, _ = read("time,detector_id,speed_kmh\n" + "".join(lines), stamp="end")
        assert list(rows["time_s"]) == [START.timestamp() + 60 * (end - steps[name]) for name, end in ends]


def test_end_stamps_of_a_wide_table(save):
    rows, _ = converted(save(table("time,a,b", "50,60", 15)), "--measure", "flow", "--stamp", "end")
    assert [row["time"][11:16] for row in rows[::2]] == ["07:45", "08:00", "08:15", "08:30"]


def test_one_end_stamp_needs_its_step(save):
    file = save(table("time,detector_id,flow", "a,5", count=1))
    assert "Pass --step" in refusal(file, "--stamp", "end")
    assert converted(file, "--stamp", "end", "--step", "10")[0][0]["time"][11:16] == "07:50"


def test_hourly_rates_draw_a_warning_and_the_flag_makes_them_counts(roadcast, save):
    stores.init(roadcast, detectors=[detector("a", 0, lanes=1)])
    file = save(table("time,detector_id,flow", "a,720", step_min=1, count=10)).name
    warning = roadcast.ok("ingest", file).err
    assert "43,200 vehicles an hour" in warning
    assert "--flow-unit per-hour" in warning
    assert "lanes can carry" not in roadcast.ok("ingest", file, "--flow-unit", "per-hour").err
    assert column(stores.exported_rows(roadcast), "flow") == [60, 60]


@pytest.mark.parametrize(("flow", "step_min"), [(900, 5), (11_000, 60), (9999, 60)])
def test_busy_road_draws_no_warning(read, flow, step_min):
    rows, report = read(table("time,detector_id,flow", f"A,{flow}", step_min))
    assert (list(rows["flow"]), report.warnings) == ([flow] * 4, [])


def test_heading_of_a_rate_draws_a_warning(read):
    _, report = read(table("time,detector_id,Q (veh/h)", "A,300"), columns={"flow": "Q (veh/h)"})
    assert "--flow-unit per-hour" in report.warnings[0]


@pytest.mark.parametrize("mark", ["999999", "-9999", "inf", "Infinity"])
@pytest.mark.parametrize("measure", ["travel_time_s", "speed_mph", "flow"])
def test_marks_mean_not_measured(read, measure, mark):
    _, report = read(table(f"time,detector_id,{measure}", f"007,{mark}"))
    assert (report.rows_empty, report.rejected) == (4, {})
    assert "mark for a missing value" in " ".join(report.notes)


@pytest.mark.parametrize("first", ["512000001", "X7"])
def test_an_id_that_looks_like_an_epoch_time_does_not_move_the_header(first):
    rows = [["segment", "street", "west"], [first, "ELM", "-88.1"], ["1512000002", "ELM", "-88.2"]]
    assert find_header(rows)[1] == 0


def test_first_row_of_data_is_not_taken_for_the_ids_of_a_wide_table(save):
    assert "no header" in refusal(save(table("", "50,60")), "--measure", "speed_mph")


def test_benchmark_files_are_refused_with_the_cure(tmp_path, save):
    np.savez(tmp_path / "one.npz", data=np.ones((3, 2)))
    np.savez(tmp_path / "two.npz", x=np.ones(3), y=np.ones(3))
    with h5py.File(tmp_path / "table.h5", "w") as root:
        root["df/block0_values"] = np.ones((3, 2))
    (tmp_path / "untimed.csv").write_text("701,702\n50.5,51\n52,53.5\n")
    for path in tmp_path.iterdir():
        for flags in ([], ["--measure", "speed_mph"]):
            message = refusal(save(path.read_bytes(), path.name), *flags)
            assert "in the first column" in message
            assert "--measure" in message
