import pytest

from tests.support.stores import (
    LOOPS,
    distinct_speed,
    exported_rows,
    ingest,
    init,
    reading_cells,
    stored_cells,
)
from tests.support.tables import detector, readings, times

ZONE = "America/Los_Angeles"
NETWORK = [*LOOPS, detector("NA", 5, kind="probe", length_km=3), detector('gate, "1"', 2, kind="gate")]
SPRING, AUTUMN = ("2023-03-11 23:00", "2023-03-13 01:00"), ("2023-11-04 23:00", "2023-11-06 01:00")
ROWS = [
    row
    for span in (SPRING, AUTUMN)
    for row in (
        *readings(["007"], times(*span, 5, ZONE), speed_kmh=distinct_speed, flow=0, occupancy=0.1234),
        *readings(["NA"], times(*span, 15, ZONE), speed_kmh=distinct_speed),
        *readings(['gate, "1"'], times(*span, 60, ZONE), inflow=1200, outflow=900),
    )
]


@pytest.fixture(scope="module")
def loaded(open_roadcast):
    with open_roadcast() as roadcast:
        ingest(init(roadcast, ZONE, NETWORK), ROWS)
        yield roadcast


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_ingest_reads_an_export_back_unchanged(loaded, roadcast, tmp_path, name):
    assert f"Wrote {len(ROWS):,} rows" in loaded.ok("export", "--out", tmp_path / name).out
    init(roadcast, ZONE, NETWORK).ok("ingest", tmp_path / name)
    again = exported_rows(roadcast)
    assert reading_cells(again) == reading_cells(ROWS)
    assert again == exported_rows(loaded)


@pytest.mark.parametrize(
    ("date", "hours", "offsets"),
    [("2023-03-12", 23, ("-08:00", "-07:00")), ("2023-11-05", 25, ("-07:00", "-08:00"))],
)
def test_a_local_date_is_exported_whole_when_the_clocks_change(loaded, date, hours, offsets):
    rows = exported_rows(loaded, "--from", date, "--to", date)
    assert len(rows) == hours * (12 + 4 + 1)
    assert (rows[0]["time"], rows[-1]["time"]) == (
        f"{date}T00:00:00{offsets[0]}",
        f"{date}T23:55:00{offsets[1]}",
    )


def test_either_end_of_the_span_may_be_left_open(loaded):
    assert stored_cells(loaded, "--to", "2023-03-11") == reading_cells(
        [r for r in ROWS if str(r["time"]) < "2023-03-12"]
    )
    assert stored_cells(loaded, "--from", "2023-11-06") == reading_cells(
        [r for r in ROWS if str(r["time"]) > "2023-11-06"]
    )


def test_units_are_those_of_the_plain_table(roadcast):
    rows = readings("a", ["2024-05-06 08:05"], speed_mph=50, occupancy_pct=12.5)
    ingest(init(roadcast, ZONE, NETWORK), rows + readings(["NA"], ["2024-05-06 08:05"], travel_time_s=120))
    assert exported_rows(roadcast) == [
        {"time": "2024-05-06T08:05:00-07:00", "detector_id": "NA", "speed_kmh": "90.0", "occupancy": ""},
        {"time": "2024-05-06T08:05:00-07:00", "detector_id": "a", "speed_kmh": "80.47", "occupancy": "0.125"},
    ]


def test_an_empty_store_gives_a_header_alone(roadcast, tmp_path):
    init(roadcast).ok("export", "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "time,detector_id,speed_kmh\n"


def test_mistakes_write_no_file(loaded, tmp_path):
    assert ".parquet" in loaded.refused("export", "--out", tmp_path / "out.json")
    assert "folder" in loaded.refused("export", "--out", tmp_path / "absent" / "out.csv")
    backwards = ["--from", "2023-03-12", "--to", "2023-03-11"]
    assert "Swap" in loaded.refused("export", "--out", tmp_path / "out.csv", *backwards)
    assert list(tmp_path.iterdir()) == []
