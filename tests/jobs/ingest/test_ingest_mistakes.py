"""Bad input, as the command line reports it."""

import gzip
import zipfile

import pytest

from tests.support.stores import (
    IDS,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
    zarr_files,
)
from tests.support.tables import readings, times

GOOD = readings("a", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)


def test_bad_rows_are_named_and_counted_by_cause_and_good_ones_kept(roadcast, tmp_path):
    path = tmp_path / "monday.csv"
    path.write_text(
        "time,detector_id,speed_kmh,flow\n"
        "2024-05-06 08:00,a,90,10\n"
        "2024-05-06 08:00,7,90,10\n"
        "2024-05-06 08:00,zz,90,10\n"
        "soon,a,90,10\n"
        "2024-05-06 08:05,a,900,\n"
        "2024-05-06 08:10,a,80,-4\n"
        "2024-05-06 08:15,a,,\n"
    )
    out = init(roadcast).ok("ingest", path).out
    assert f"{path}: kept 2 rows of readings, 1 with nothing measured, 4 rejected" in out
    assert 'unknown detector: 2 (row 3 "7", row 4 "zz")' in out
    assert 'unreadable time: 1 (row 5 "soon")' in out
    assert 'impossible speed: 1 (row 6 "900")' in out
    assert 'impossible flow: 1 (row 7 "-4")' in out
    assert stored_cells(roadcast) == reading_cells(
        readings("a", ["2024-05-06 08:00Z"], speed_kmh=90, flow=10)
        + readings("a", ["2024-05-06 08:10Z"], speed_kmh=80)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,speed_kmh\n2024-05-06 08:00,90\n", ["header", "detector_id"]),
        ("time,detector_id,speed\n2024-05-06 08:00,a,90\n", ['column "speed": no unit', "--speed-unit"]),
        ("time,detector_id,speed_kmh\n06/05/2024 08:00,a,90\n", ["row 2", "06/05/2024", "--date-order"]),
        ("time,detector_id,speed_kmh\n2024-05-06 08:00,x,90\n", ['row 2 "x"', "unknown detector"]),
        ("time,detector_id,speed_kmh\n2024-05-06 08:02,a,90\n", ["off the five-minute marks", "--step"]),
        ("colour,size\nred,4\n", ["no known table"]),
    ],
)
def test_a_file_that_is_not_understood_is_refused_and_changes_nothing(roadcast, tmp_path, text, words):
    before = zarr_files(init(roadcast))
    path = tmp_path / "monday.csv"
    path.write_text(text)
    message = roadcast.refused("ingest", path)
    assert [word for word in (str(path), *words) if word not in message] == []
    assert (zarr_files(roadcast), day_versions(roadcast)) == (before, {})


def test_a_bare_speed_is_read_in_the_unit_given(roadcast):
    ingest(init(roadcast), readings("a", ["2024-05-06 08:00Z"], speed=50), "--speed-unit", "mph")
    assert list(stored_cells(roadcast).values()) == [80.47]


def test_a_file_that_breaks_late_changes_nothing_and_stops_no_other(roadcast, tmp_path):
    ingest(init(roadcast), GOOD)
    lines = "".join(f"{row['time']},a,11\n" for row in GOOD)
    whole = gzip.compress(f"time,detector_id,speed_kmh\n{lines * 100_000}".encode(), compresslevel=1)
    cut_short = tmp_path / "cut.csv.gz"
    cut_short.write_bytes(whole[:-100])
    other = readings("b", ["2024-05-06 08:05Z"], speed_kmh=70)
    assert str(cut_short) in roadcast.refused("ingest", cut_short, write_input_file(roadcast, other))
    assert stored_cells(roadcast) == reading_cells(GOOD + other)


def test_a_repeated_hour_is_placed_by_order_and_reported_when_it_has_none(roadcast):
    night = readings(
        IDS,
        times("2023-11-05 00:00", "2023-11-05 03:00", zone="America/Los_Angeles"),
        speed_kmh=distinct_speed,
    )
    ingest(
        init(roadcast, "America/Los_Angeles"), [r | {"time": r["time"].replace(tzinfo=None)} for r in night]
    )
    assert stored_cells(roadcast) == reading_cells(night)
    assert "ambiguous" in roadcast.refused(
        "ingest", write_input_file(roadcast, readings("a", ["2023-11-05 01:30"], flow=1))
    )


def test_readings_before_a_network_point_to_init(roadcast):
    path = write_input_file(roadcast, GOOD)
    assert "roadcast init" in roadcast.refused("ingest", path)
    roadcast.ok("init", "--timezone", "UTC")
    assert "roadcast init" in roadcast.refused("ingest", path)


def test_an_archive_of_wide_tables_is_stored_but_for_the_one_without_a_measure(roadcast, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "download.zip", "w") as archive:
        for name in ("speed_kmh.csv", "other.csv", "README.txt"):
            archive.writestr(name, ";a;b\n13.05.2024 08:00;90,5;70\n13.05.2024 08:05;;60\n")
    assert "download.zip/other.csv" in init(roadcast).refused("ingest", path)
    assert sorted(stored_cells(roadcast).values()) == [60, 70, 90.5]
