import csv
import gzip
import io
import shutil

import fastexcel
import pytest

from storage.formats import ReadOptions, read_network
from tests.support.commands import call

MILE = 1.609344
LIST = "formats/pems/d04_text_meta_2021_10_16.txt"
HEADER = "ID\tFwy\tDir\tAbs_PM\tType\n"
REPORT = "5 Minutes\tLane 1 Flow (Veh/5 Minutes)\tLane 2 Flow (Veh/5 Minutes)\t# Lane Points\t% Observed\n"


def converted(path, *flags):
    result = call("convert", path, *flags)
    assert result.status == 0, result.err
    return list(csv.DictReader(io.StringIO(result.out)))


def line(time, station=400001, kind="ML", observed=100, flow=50, speed="60"):
    lanes = f"10,{flow},.05,{speed},1" + ",,,,,0" * 7
    return f"{time},{station},4,101,N,{kind},.4,10,{observed},{flow},.05,{speed},{lanes}\n"


def listed(real_data):
    return list(csv.DictReader((real_data / LIST).read_text().splitlines(), delimiter="\t"))


def test_station_list_gives_mainline_loops_and_ramp_gates(real_data):
    found = read_network(str(real_data / LIST), ReadOptions())
    kinds = {"ML": "loop", "OR": "gate", "FR": "gate"}
    raw = {row["ID"]: row for row in listed(real_data) if row["Type"] in kinds}
    assert (found.timezone, found.country, len(found.network.detectors)) == (
        "America/Los_Angeles",
        "US",
        len(raw),
    )
    for detector in found.network.detectors:
        row = raw[detector.detector_id]
        assert (detector.kind, detector.road) == (kinds[row["Type"]], row["Fwy"])
        assert detector.position_km == pytest.approx(float(row["Abs_PM"]) * MILE)
        assert detector.ascending == ((row["Dir"] in "NE") != (row["Fwy"] in ("580", "780")))


def test_newest_list_describes_a_station(tmp_path):
    (tmp_path / "z_meta_2020_01_01.txt").write_text(
        HEADER + "1\t5\tN\t1\tML\n2\t5\tN\t2\tML\n4\t5\tN\t4\tML\n"
    )
    (tmp_path / "a_meta_2021_01_01.txt").write_text(
        HEADER + "1\t5\tN\t3\tML\n3\t5\tN\t\tML\n4\t5\tN\t4\tHV\n"
    )
    detectors = read_network(str(tmp_path), ReadOptions()).network.detectors
    assert {d.detector_id: d.position_km for d in detectors} == {"1": 3 * MILE, "2": 2 * MILE}


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: ("District 4\n\n" + text.replace("01/02/2024 08:05:00", "1/2/24 8:05")).encode(),
    ],
)
def test_five_minute_file_needs_no_station_list(save, saved):
    time = "01/02/2024 08:05:00"
    text = (
        line(time) + line(time, 2, observed=0) + line(time, 3, "OR", speed="") + line(time, 4, "FR", speed="")
    )
    main, imputed, on, off = converted(save(saved(text), "download").name)
    assert main["time"] == "2024-01-02T08:05:00-08:00"
    numbers = [float(main[name]) for name in ("speed_kmh", "flow", "occupancy", "step_min")]
    assert numbers == pytest.approx([60 * MILE, 50, 0.05, 5], abs=1e-3)
    assert (float(imputed["observed_pct"]), imputed["speed_kmh"], imputed["flow"]) == (0, "", "")
    assert (float(on["inflow"]), on["flow"], float(off["outflow"]), off["inflow"]) == (50, "", 50, "")


def test_look_alike_is_hourly_whatever_its_name(real_data, save):
    text = (real_data / "formats/pems/d03_not_five_minute.txt").read_text()
    rows = converted(save(text, "d03_text_station_5min_2012_01_01.txt").name)
    assert {float(row["step_min"]) for row in rows} == {60}
    assert [float(row["flow"] or row["inflow"] or row["outflow"] or 0) for row in rows] == [
        float(fields[9] or 0) for fields in csv.reader(text.splitlines())
    ]
    assert "hourly" in call("convert", save(text.replace("00:00:00", "00:05:00")).name).err


def test_file_cut_to_its_totals_asks_for_the_step(save):
    file = save(",".join(line("01/02/2024 08:00:00").split(",")[:12]), "cut.txt")
    assert "--step" in call("convert", file.name).err
    assert float(converted(file.name, "--step", 5)[0]["step_min"]) == 5


def test_web_report_takes_its_station_from_the_workbook(real_data, save):
    content = (real_data / "formats/pems/1205320_speed_report.xlsx").read_bytes()
    raw = fastexcel.read_excel(content).load_sheet(0).to_polars().rows()
    rows = converted(save(content, "pems_output.xlsx").name)
    assert {row["detector_id"] for row in rows} == {"1205320"}
    assert [row["time"] for row in rows] == [f"{time:%Y-%m-%dT%H:%M:%S}-08:00" for time, *_ in raw]
    expected = [mph * MILE if observed else 0 for _, mph, _, observed in raw]
    assert [float(row["speed_kmh"] or 0) for row in rows] == pytest.approx(expected, abs=1e-3)


def test_text_report_adds_its_lanes_and_needs_a_station(save):
    text = REPORT + "03/04/2022 0:05\t10\t15\t2\t100.0\n"
    assert "--detector" in call("convert", save(text, "pems_202203.txt").name).err
    for name, flags in (("pems_202203.txt", ["--detector", "717490"]), ("vds717490_2022.txt", [])):
        (row,) = converted(save(text, name).name, *flags)
        assert (row["time"][:16], row["detector_id"], float(row["flow"])) == (
            "2022-03-04T00:05",
            "717490",
            25,
        )


def test_folder_of_downloads_is_enough_for_a_forecast(real_data, roadcast, tmp_path):
    shutil.copy(real_data / LIST, tmp_path)
    stations = [row for row in listed(real_data) if row["Fwy"] in ("242", "980")]
    for day in (18, 19, 20):
        lines = (
            line(
                f"10/{day}/2021 08:{minute:02}:00", row["ID"], row["Type"], speed="60" * (row["Type"] == "ML")
            )
            for minute in range(0, 60, 5)
            for row in stations
        )
        path = tmp_path / f"d04_text_station_5min_2021_10_{day}.txt.gz"
        path.write_bytes(gzip.compress("".join(lines).encode()))
    roadcast.ok("run", tmp_path, "--road", "I-980", "--method", "persistence")
    forecast = dict(
        roadcast.sql("SELECT detector_id, speed_kmh FROM latest_speed_forecasts WHERE horizon_min = 5")
    )
    mainline = [row["ID"] for row in stations if (row["Fwy"], row["Type"]) == ("980", "ML")]
    assert forecast == pytest.approx(dict.fromkeys(mainline, 60 * MILE), abs=0.1)


def report_of(*dates):
    return REPORT + "".join(f"{date} 8:00\t10\t20\t2\t100\n" for date in dates)


@pytest.mark.parametrize(
    ("written", "dates"),
    [
        (["06/02/2023", "07/02/2023", "20/02/2023"], ["2023-02-06", "2023-02-07", "2023-02-20"]),
        (["02/06/2023", "02/07/2023"], ["2023-02-06", "2023-02-07"]),
        (["06.02.23", "20.02.23"], ["2023-02-06", "2023-02-20"]),
    ],
)
def test_whole_file_settles_day_and_month(save, small_blocks, written, dates):
    rows = converted(save(report_of(*written)).name, "--detector", "400001")
    assert [row["time"][:10] for row in rows] == dates
    rows = converted(save("".join(line(f"{date} 08:00:00") for date in written)).name)
    assert [row["time"][:10] for row in rows] == dates


def test_dates_that_follow_each_other_only_day_first_are_refused(save):
    file = save(report_of("06/02/2023", "07/02/2023")).name
    assert "--date-order" in call("convert", file, "--detector", "400001").err
    assert converted(file, "--detector", "400001", "--date-order", "mdy")[1]["time"][:10] == "2023-07-02"


@pytest.mark.parametrize("written", ["02/06/2023", "06/02/2023"])
def test_name_of_a_days_file_settles_day_and_month(save, written):
    (row,) = converted(save(line(f"{written} 08:00:00"), "d04_text_station_5min_2023_02_06.txt").name)
    assert row["time"][:10] == "2023-02-06"


def test_web_sites_station_list_has_the_direction_inside_the_freeway(save):
    text = (
        "Fwy,District,CA PM,Abs PM,Length,ID,Name,Lanes,Type\n"
        "I880-N,4,R1.0,1.2,0.6,400001,Oak,4,Mainline\n"
        "SR24-W,4,2.0,1.5,,400002,Elm,1,Off Ramp\n"
        "US101-S,4,3.0,2.4,,400003,Ash,1,HOV\n"
    )
    detectors = read_network(save(text, "pems_output.csv").name, ReadOptions()).network.detectors
    assert {
        (d.detector_id, d.kind, d.road, d.direction, round(d.position_km / MILE, 3)) for d in detectors
    } == {
        ("400001", "loop", "880", "N", 1.2),
        ("400002", "gate", "24", "W", 1.5),
    }
