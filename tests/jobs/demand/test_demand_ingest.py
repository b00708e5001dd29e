import csv
from collections import Counter

import pytest
import xarray

from tests.support.commands import call
from tests.support.demand import od_rows, stored_trips
from tests.support.stores import write_input_file


def ingest(roadcast, rows, *flags, zone="UTC"):
    return roadcast.ok("demand", "ingest", write_input_file(roadcast, rows), "--timezone", zone, *flags).out


def table(*rows):
    return [dict(zip(("time", "origin", "destination", "trips"), row, strict=True)) for row in rows]


def records(*times, origin="a"):
    return [{"started_at": f"2024-05-{time}", "origin": origin, "destination": "b"} for time in times]


def test_an_absent_pair_is_zero_an_absent_interval_missing_and_zones_may_come_later(roadcast):
    ingest(roadcast, table(("2024-05-31 08:00", "7", "007", 3), ("2024-05-31 09:00", "007", "7", 0.5)))
    many = [("2024-06-01 00:00", "7", f"z{number}", number) for number in range(1, 100)]
    assert "101 zones" in ingest(roadcast, table(*many))
    may, june = (xarray.open_zarr(roadcast.home / f"zarr/demand/2024-{month}") for month in ("05", "06"))
    known = may.trips.where(may.known).sel(origin="7", destination="007")
    assert known.sel(time=slice("2024-05-31 08:00", "2024-05-31 10:00")).fillna(-1).values.tolist() == [
        3,
        0,
        -1,
    ]
    assert (june.trips[0].sel(origin="7", destination="z99"), june.entries[0].sel(origin="7")) == (99, 4950)
    assert roadcast.sql("SELECT day_type, health * 24 FROM date_list ORDER BY date") == [
        ("friday", 2),
        ("saturday", 1),
    ]


def test_a_table_loaded_twice_counts_once_and_a_later_value_corrects(roadcast):
    rows = table(
        ("2024-05-01 08:00", "a", "b", 3),
        ("2024-05-01 09:00", "a", "b", 4),
        ("2024-05-01 09:00", "b", "a", 1),
    )
    for each in (rows, rows, table(("2024-05-01 09:00", "a", "b", 6), ("2024-05-01 09:00", "b", "a", ""))):
        ingest(roadcast, each)
    assert list(stored_trips(roadcast).values()) == [3, 6, 1]


def test_trip_records_may_split_an_interval_overlap_or_come_again(roadcast):
    early, late = records("01 08:10", "01 08:10", "01 08:20"), records("01 08:20", "01 08:50", "01 10:05")
    for each in (late, early, late, records("03 12:00")):
        ingest(roadcast, each)
    # The quiet hour is known to be empty; the two silent days are missing.
    assert stored_trips(roadcast) == {
        ("05-01 08:00", "a", "b"): 4,
        ("05-01 09:00", "a", "a"): 0,
        ("05-01 10:00", "a", "b"): 1,
        ("05-03 12:00", "a", "b"): 1,
    }


@pytest.mark.parametrize(("interval", "expected"), [("5min", "07:55"), ("8h", "00:00"), ("1d", "00:00")])
def test_records_are_binned_by_the_local_clock(roadcast, interval, expected):
    ingest(roadcast, records("01 23:59:59Z"), "--interval", interval, zone="Asia/Taipei")
    assert stored_trips(roadcast) == {(f"05-02 {expected}", "a", "b"): 1}


def test_a_finer_table_is_added_up_once_all_of_an_interval_has_come(roadcast):
    quarters = od_rows("2024-05-01 08:00", "2024-05-01 10:00", step_min=15)
    ingest(roadcast, quarters[:12], "--interval", "1h")
    assert list(stored_trips(roadcast).values()) == [36, 20]
    ingest(roadcast, quarters[10:])
    assert list(stored_trips(roadcast).values()) == [36, 20, 40, 20]


def test_the_repeated_hour_holds_both_passes_and_the_skipped_one_loses_no_trip(roadcast):
    spring = table(
        ("2024-03-10 01:00", "a", "b", 1),
        ("2024-03-10 02:00", "a", "b", 2),
        ("2024-03-10 03:00", "a", "b", 4),
    )
    ingest(roadcast, spring, zone="America/Chicago")
    for offset, trips in (("05", 10), ("06", 20), ("06", 20)):
        ingest(roadcast, table((f"2024-11-03T01:00-{offset}:00", "a", "b", trips)), zone="America/Chicago")
    assert list(stored_trips(roadcast).values()) == [1, 6, 30]
    for at in ("2024-03-10 00:00", "2024-11-03T01:30-06:00"):
        ingest(roadcast, table((f"{at[:8]}02 00:00", "a", "b", 1)), zone="America/Chicago")
        roadcast.ok("demand", "forecast", "--at", at)
    query = """SELECT string_agg(to_char(target_time AT TIME ZONE 'America/Chicago', 'HH24'), ' ')
               FROM od_total_forecasts"""
    assert roadcast.column(f"{query} GROUP BY issued_at ORDER BY issued_at") == [
        "00 01 03 04 05",
        "01 02 03 04 05 06",
    ]


def test_rows_of_one_pair_add_up_only_if_another_column_tells_them_apart(roadcast):
    twice = table(("2024-05-01 08:00", "a", "b", 3), ("2024-05-01 08:00", "a", "b", 4))
    assert "replaced by later" in ingest(roadcast, twice, "--interval", "1h")
    assert list(stored_trips(roadcast).values()) == [4]
    assert "added up" in ingest(
        roadcast, [row | {"mode": mode} for row, mode in zip(twice, ("car", "van"), strict=True)]
    )
    assert list(stored_trips(roadcast).values()) == [7]


def test_a_spreadsheets_spelling_reads_like_a_clean_table(tmp_path):
    text = "Trips by gate\n\nDate; Origin ;DESTINATION;Trips;\n13.05.2024;Köln;=1+1;1.234,5;\n14.05.2024;NA;Köln;2;\n"
    (tmp_path / "od.csv").write_text(text, encoding="utf-16")
    assert call("convert", tmp_path / "od.csv", "--timezone", "UTC").out.splitlines() == [
        "time,origin,destination,trips,step_min",
        "2024-05-13T00:00:00+00:00,Köln,'=1+1,1234.5,1440.0",
        "2024-05-14T00:00:00+00:00,NA,Köln,2.0,1440.0",
    ]


@pytest.mark.parametrize(
    ("rows", "flags", "cause"),
    [
        (od_rows("2024-05-01", "2024-05-04", step_min=1440), [], "24h do not add up to the store's of 1h"),
        (table(("2024-05-01 08:07", "a", "b", 1)), [], "08:05 UTC is not the start of an interval"),
        (table(("2024-05-01 08:00", "a", "b", -1)), [], "impossible trips"),
        (table(("2024-05-01 08:00", "a", "", 1)), [], "no destination"),
        (table(("1970-01-01 08:00", "a", "b", 1)), [], "out of range"),
        (
            table(*(("2024-05-01 08:00", "a", number, 1) for number in range(2600))),
            [],
            "more than 2,500 zones",
        ),
        ([{"time": "2024-05-01", "origin": "a", "destination": "b"}], [], 'no column "trips"'),
        ([{"time": "2024-05-01", "detector_id": "a", "flow": 1}], [], "holds readings, not demand"),
        (records("01 08:00"), ["--interval", "15min"], "is in intervals of 1h"),
        (records("01 08:00"), ["--interval", "7h"], "divides a day"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(roadcast, rows, flags, cause):
    ingest(roadcast, records("01 08:00", origin="x"))
    assert cause in roadcast.refused("demand", "ingest", write_input_file(roadcast, rows), *flags)
    assert (stored_trips(roadcast), roadcast.column("SELECT * FROM zones")) == (
        {("05-01 08:00", "x", "b"): 1},
        ["b", "x"],
    )


def test_a_damaged_day_is_named_and_mended_by_loading_it_again(roadcast):
    ingest(roadcast, rows := od_rows("2024-05-01", "2024-05-03"))
    before = stored_trips(roadcast)
    (roadcast.home / "zarr/demand/2024-05/trips/c.1.0.0").write_bytes(b"rubbish")
    assert "c.1.0.0 is damaged" in roadcast("demand", "forecast").err
    ingest(roadcast, rows)
    assert stored_trips(roadcast) == before


@pytest.mark.parametrize(
    ("name", "time", "ends"),
    [
        ("2019", "starttime", ("start station id", "end station id")),
        ("2021", "started_at", ("start_station_id", "end_station_id")),
    ],
)
def test_bike_trips_are_stored_as_the_raw_file_counts_them(roadcast, real_data, name, time, ends):
    path = real_data / f"formats/trips/citibike_{name}.csv"
    roadcast.ok("demand", "ingest", path, path, "--interval", "1d", "--timezone", "America/New_York")
    trips = (row for row in csv.DictReader(path.read_text().splitlines()) if row[ends[1]])
    assert stored_trips(roadcast) == Counter(
        (f"{row[time][5:10]} 00:00", *(row[end] for end in ends)) for row in trips
    )


def test_the_korean_daily_table_is_stored_by_the_day(roadcast, real_data):
    roadcast.ok("demand", "ingest", real_data / "formats/korea/tcs_od_202210.csv", "--timezone", "Asia/Seoul")
    stored = stored_trips(roadcast)
    assert (stored["10-01 00:00", "101", "102"], stored["10-01 00:00", "102", "101"]) == (4495, 4589)
    assert "1 interval of 24h" in roadcast.ok("demand", "forecast").out


def test_tables_and_their_parts_meet_pair_by_pair_and_the_later_stands(roadcast):
    quarters = od_rows("2024-05-01 08:00", "2024-05-01 09:00", step_min=15)
    ingest(roadcast, quarters, "--interval", "1h")
    ingest(roadcast, table(("2024-05-01 08:00", "a", "b", 500)))
    ingest(roadcast, quarters[1:2], "--step", "15")
    ingest(roadcast, records("01 08:59", origin="c"))
    assert list(stored_trips(roadcast).values()) == [500, 20, 1]


def test_the_day_that_the_clocks_go_back_is_whole_only_with_its_25th_hour(roadcast):
    zone = "America/Chicago"
    hours = [row | {"trips": 1} for row in od_rows("2024-11-03", "2024-11-04", zone) if row["origin"] == "a"]
    assert "No interval is whole yet" in ingest(roadcast, hours[:24], "--interval", "1d", zone=zone)
    ingest(roadcast, hours[24:], "--step", 60, zone=zone)
    assert stored_trips(roadcast) == {("11-03 00:00", "a", "b"): 25}


def test_the_report_is_of_the_ingested_trips_though_forecasts_use_the_estimates(roadcast):
    roadcast.configure("[demand]\nuse_estimates = true")
    assert "3 trips between 2 zones" in ingest(roadcast, table(("2024-05-31 08:00", "a", "b", 3)))
