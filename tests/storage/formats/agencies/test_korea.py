import csv
import gzip
from collections import Counter
from itertools import groupby, pairwise

import pytest

from tests.support.converting import column, converted, refusal

GATES = "집계일자,집계시,영업소코드,입출구구분코드,TCS하이패스구분코드,총교통량,\n"


@pytest.fixture
def samples(real_data):
    return real_data / "formats" / "korea"


def counts(rows):
    ways = {"0": "inflow", "1": "outflow"}
    return {
        (row["time"], row["detector_id"], code): float(row[way])
        for row in rows
        for code, way in ways.items()
        if row[way]
    }


def test_hourly_gates_without_a_header_are_summed(samples):
    expected = Counter()
    for line in (samples / "tcs_hourly_2017.csv").read_text().splitlines():
        day, hour, gate, way, *_, total, _ = line.split("|")
        expected[f"{day[:4]}-{day[4:6]}-{day[6:]}T{hour}:00:00+09:00", gate.strip(), way] += int(total)
    assert counts(converted(samples / "tcs_hourly_2017.csv")[0]) == dict(expected)


def test_daily_gates_keep_their_zeros_and_their_large_counts(samples):
    expected = Counter()
    text = gzip.decompress((samples / "tcs_daily_20200905.gz").read_bytes()).decode("cp949")
    for row in csv.reader(text.splitlines()[1:]):
        expected["2020-09-05T00:00:00+09:00", row[1].strip(), row[2]] += int(row[12])
    rows, _ = converted(samples / "tcs_daily_20200905.gz")
    assert counts(rows) == dict(expected)
    assert (rows[0]["detector_id"], set(column(rows, "step_min"))) == ("011", {1440})


@pytest.mark.usefixtures("small_blocks")
def test_payments_are_summed_wherever_they_lie_but_repeats_are_not(save):
    lines = [f"20240501,{hour},11,0,{paid},{paid * 100},\n" for paid in (1, 2, 2) for hour in range(24)]
    rows, _ = converted(save((GATES + "".join(lines)).encode("cp949")), "--entry-code", "1")
    assert [(row["detector_id"], row["inflow"], row["outflow"]) for row in rows] == [
        ("011", "", "300.0")
    ] * 24


def test_a_sum_with_an_unreadable_part_is_missing(save):
    rows, report = converted(
        save(GATES + "20240501,0,101,0,1,5\n20240501,0,101,0,2,x\n20240501,0,101,1,1,7\n")
    )
    assert (rows[0]["inflow"], rows[0]["outflow"]) == ("", "7.0")
    assert "unreadable count" in report


def test_a_row_that_is_neither_entry_nor_exit_leaves_no_partial_sum(save):
    rows, _ = converted(save(GATES + "20240501,0,101,,1,5\n20240501,0,101,0,2,9\n20240501,1,101,0,1,7\n"))
    assert column(rows, "inflow") == [None, 7]


def test_an_english_header_of_two_lines_with_thousands(save):
    table = (
        "System Date\tSystem Time\tToll Gate Code\tIn or Out\tVehicle Count by Type\t\t\t\t\t\tTotal Count\n"
        "\t\t\t\tType 1\tType 2\tType 3\tType 4\tType 5\tType 6\t\n"
        "20101001\t11\t101\t1\t5,000\t1\t1\t1\t1\t1\t5,005\n20101001\t11\t101\t0\t400\t0\t0\t0\t0\t2\t402\n"
    )
    time = "2010-10-01T11:00:00+09:00"
    assert counts(converted(save(table))[0]) == {(time, "101", "0"): 402, (time, "101", "1"): 5005}


@pytest.mark.parametrize(
    ("heading", "clocks", "second", "step_min"),
    [
        ("집계시분", "0000 0005 0010", "00:05", 5),
        ("집계시분", "0 15 130", "00:15", 15),
        ("집계시", "00 01 02", "01:00", 60),
    ],
)
def test_section_speeds_of_the_general_lanes(save, heading, clocks, second, step_min):
    lines = [
        f"20240501,{clock},0010CZE010,{lanes},{speed if lanes == 1 else 120},\n"
        for clock, speed in zip(clocks.split(), (88.5, -1, 0), strict=True)
        for lanes in (1, 2)
    ]
    table = f"집계일자,{heading},콘존ID,차로유형구분코드,평균속도,\n" + "".join(lines)
    rows, _ = converted(save(gzip.compress(table.encode("cp949")), "speeds.zip"))
    assert column(rows, "speed_kmh") == [88.5, None, None]
    assert (rows[1]["time"], float(rows[1]["step_min"])) == (f"2024-05-01T{second}:00+09:00", step_min)


def test_sections_are_probes_in_driving_order(samples):
    raw = {
        row[0]: row for row in csv.reader((samples / "conzoneList.csv").read_text("utf-8").splitlines()[1:])
    }
    rows, _ = converted(samples / "conzoneList.csv")
    assert {row["detector_id"]: float(row["length_km"]) for row in rows} == pytest.approx(
        {name: float(row[1]) / 1000 for name, row in raw.items() if row[1]}
    )
    for (road, direction), carriageway in groupby(rows, lambda row: (row["road"], row["direction"])):
        for one, other in pairwise(carriageway):
            driven_km = float(other["position_km"]) - float(one["position_km"])
            assert driven_km == pytest.approx(
                float(one["length_km"]) * (1 if direction == "E" else -1), abs=2e-3
            )
            if road in ("0010", "0172", "0252", "1000"):
                assert raw[one["detector_id"]][4] == raw[other["detector_id"]][3]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            "수집일자,수집시분초,VDS_ID,평균속도,콘존ID,콘존길이\n20240501,30,0010VDE00900,91,0010CZE050,2.5\n",
            "by VDS_ID",
        ),
        ("집계일자,집계시분,VDS_ID,교통량\n20240501,0005,0010VDE00900,40\n", "by VDS_ID"),
        ("집계일자,집계시,출발영업소코드,도착영업소코드,통행시간\n20240501,7,101,105,480\n", "travel times"),
    ],
)
def test_the_portals_other_tables_are_refused_by_name(save, table, cause):
    assert cause in refusal(save(table.encode("cp949")))
