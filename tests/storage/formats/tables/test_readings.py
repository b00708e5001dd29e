import polars as pl
import pytest

from sections.errors import InputError
from sections.health.faults import IMPOSSIBLE
from storage.formats import ReadOptions, ReadReport, find_files, identify, read_network, read_readings

NOON = "2024-01-01 12:00"
NOON_S = 1_704_110_400


def table(columns, *rows):
    return f"time,detector_id,{columns}\n" + "".join(f"{NOON},{row}\n" for row in rows)


def examples(report):
    return {cause: rejection.examples for cause, rejection in report.rejected.items()}


def test_measures_come_in_the_stores_units_and_types(read):
    rows, _ = read(table("occupancy,speed_mph,flow,step_min", "A,0.25,50,12,15"))
    assert rows.rows() == [(2, NOON_S, 0, 900, pytest.approx(80.4672), 12, 25)]
    assert dict(rows.schema) == {
        "row": pl.UInt32, "time_s": pl.Int64, "detector": pl.UInt32, "speed_kmh": pl.Float32,
        "flow": pl.Float32, "occupancy_pct": pl.Float32, "step_s": pl.Int32,
    }  # fmt: skip


def test_identifiers_are_text(read):
    rows, report = read(table("flow", "007,1", "7,1", "07,1"))
    assert rows["detector"].to_list() == [1, 2]
    assert examples(report) == {"unknown detector": [(4, "07")]}


def test_travel_time_gives_the_speed_where_there_is_none(read):
    rows, _ = read(table("speed_kmh,travel_time_s", "007,,120", "A,70,60"))
    assert rows["speed_kmh"].to_list() == [90, 70]


def test_bare_speed_takes_the_unit_given(read):
    assert read(table("speed", "A,100"), speed_unit="mph")[0]["speed_kmh"][0] == pytest.approx(160.9344)


@pytest.mark.parametrize("cell", ["", " ", "NA", "NaN", "null", "-", "0", "-1"])
def test_missing_speed_is_not_a_rejection(read, cell):
    rows, report = read(table("speed_kmh", f"A,{cell}"))
    assert rows["speed_kmh"].to_list() == [None]
    assert (report.rows_empty, report.rows_kept, report.rejected) == (1, 0, {})


def test_nothing_observed_blanks_the_row(read):
    rows, report = read(table("speed_kmh,flow,observed_pct", "A,900,5,0", "A,80,5,", "A,80,5,50"))
    assert rows["flow"].to_list() == [None, 5, 5]
    assert not report.rejected


def test_bad_value_costs_only_itself(read):
    rows, report = read(table("speed_kmh,flow", "A,201,5", "A,80,-1", "A,fast,6", "A,900,"))
    assert rows.select("speed_kmh", "flow", "doubt").rows() == [
        (None, 5, IMPOSSIBLE), (80, None, IMPOSSIBLE), (None, 6, None), (None, None, IMPOSSIBLE),
    ]  # fmt: skip
    assert examples(report) == {
        "impossible speed": [(2, "201"), (5, "900")],
        "unreadable speed": [(4, "fast")],
        "impossible flow": [(3, "-1")],
    }
    assert (report.rows, report.rows_kept, report.rows_rejected) == (4, 3, 1)


def test_unsupported_step_rejects_the_row(read):
    assert examples(read(table("flow,step_min", "A,1,5", "A,1,70"))[1]) == {"impossible step": [(3, "70")]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,speed_kmh\n", 'no column "detector_id"'),
        (table("speed", "A,80"), "--speed-unit"),
        (table("flow,Flow", "A,1,2"), 'two columns are named "flow"'),
        (table("occupancy", "A,0.4", "A,12", "A,30"), "row 3.*occupancy_pct"),
        (table("travel_time_s", "A,60"), "row 2.*no length"),
        (table("flow", "B,1"), 'row 2 "B": unknown detector'),
        (table("speed_kmh", "A,900"), "impossible speed"),
        ("", "empty"),
    ],
)
def test_file_that_cannot_be_understood_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(content)


def test_real_month_agrees_with_a_bare_read(real_data):
    folder = real_data / "orange-county"
    (file,) = find_files([str(folder / "readings")])
    detectors = read_network(str(folder), ReadOptions()).network.detectors
    rows = pl.concat(
        read_readings(identify(file, ReadOptions("America/Los_Angeles")), detectors, ReadReport()),
        how="diagonal",
    )
    observed = pl.read_parquet(file.name).filter(pl.col("observed_pct") > 0)
    assert rows["flow"].cast(pl.Int64).sum() == observed["flow"].sum()
    assert rows["speed_kmh"].mean() == pytest.approx(observed["speed_mph"].mean() * 1.609344, rel=1e-5)
