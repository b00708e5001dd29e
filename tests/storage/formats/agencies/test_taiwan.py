import csv
import io
import tarfile
from collections import defaultdict

import pytest

from storage.formats import InputFile, ReadOptions, ReadReport, identify, read_network, read_readings
from tests.support.commands import call

M03A, M04A, M05A = (
    "TDCS_M03A_20240429_180500.csv",
    "TDCS_M04A_20240325_000000.csv",
    "TDCS_M05A_20240501_000000.csv",
)
PAIR = "2024/05/01 00:00,01F0017N,01F0005N"


@pytest.fixture
def samples(real_data):
    return real_data / "formats/taiwan"


def converted(path, *flags):
    result = call("convert", path, *flags)
    assert result.status == 0, result.err
    return list(csv.DictReader(io.StringIO(result.out)))


def test_counts_add_their_classes(samples):
    totals = defaultdict(int)
    for _, gantry, _, _, count in csv.reader((samples / M03A).read_text().splitlines()):
        totals[gantry] += int(count)
    rows = converted(samples / M03A)
    assert [(row["detector_id"], float(row["flow"])) for row in rows] == list(totals.items())
    assert {row["time"] for row in rows} == {"2024-04-29T18:05:00+08:00"}


@pytest.mark.parametrize(("name", "measure", "power"), [(M04A, "travel_time_s", 1), (M05A, "speed_kmh", -1)])
def test_pairs_average_their_classes_by_vehicles(samples, monkeypatch, name, measure, power):
    monkeypatch.setattr("storage.formats.agencies.taiwan.reader._ROWS_AT_ONCE", 100)
    classes = defaultdict(list)
    for _, start, end, _, value, count in csv.reader((samples / name).read_text().splitlines()):
        classes[f"{start}-{end}"].append((int(value), int(count)))
    rows = converted(samples / name)
    assert len(rows) == len(classes)
    for row in rows:
        own = classes[row["detector_id"]]
        assert float(row["flow"]) == sum(count for _, count in own)
        if timed := [(value, count) for value, count in own if value]:
            mean = sum(value**power * count for value, count in timed) / sum(count for _, count in timed)
            assert float(row[measure]) == pytest.approx(mean**power, abs=2e-3)
        else:
            assert row[measure] == ""


def test_nameless_file_of_pairs_must_be_settled(save):
    file = save(f"{PAIR},31,95,36\n{PAIR},31,90,30\n", "download.csv")
    refusal = call("convert", file.name)
    assert (refusal.status, "M04A or M05A" in refusal.err) == (2, True)
    (row,) = converted(file.name, "--format", "tdcs", "--measure", "speed_kmh")
    assert (float(row["speed_kmh"]), float(row["flow"])) == (90, 30)


def test_speeds_without_their_last_field_are_not_taken_for_trips(save):
    refusal = call("convert", save(f"{PAIR},31,4\n", M05A).name)
    assert (refusal.status, "five fields of M08A" in refusal.err) == (2, True)


def test_archive_of_a_day_reads_as_its_files(samples, tmp_path):
    with tarfile.open(tmp_path / "M05A_20240501.tar.gz", "w:gz") as archive:
        archive.add(samples / M05A, f"M05A/20240501/00/{M05A}")
    assert converted(tmp_path / "M05A_20240501.tar.gz") == converted(samples / M05A)


def test_network_comes_from_the_names_of_gantries(real_data, samples):
    found = read_network(str(samples), ReadOptions())
    detectors = {d.detector_id: d for d in found.network.detectors}
    assert (found.timezone, found.country, detectors["01F0017N"].kind) == ("Asia/Taipei", "TW", "gate")
    for row in csv.DictReader((real_data / "taiwan/detectors.csv").read_text(encoding="utf-8").splitlines()):
        d = detectors[row["detector_id"]]
        own = d.kind, d.road, d.direction, d.position_km, d.length_km, d.ascending
        assert list(map(str, own)) == list(row.values())[1:7]
    link = detectors["01F0099S-01H0163S"]
    assert (link.road, link.length_km) == ("N1 to N1-elevated", 6.4)


def test_travel_times_between_freeways_need_a_measured_length(tmp_path):
    def lengths_km():
        return [d.length_km for d in read_network(str(tmp_path), ReadOptions()).network.detectors]

    link = "2024/05/01 00:00,03F0158S,05F0000S,31"
    (tmp_path / M04A).write_text(f"{PAIR},31,44,9\n{link},120,9\n")
    assert lengths_km() == [1.2]
    (tmp_path / M05A).write_text(f"{link},90,9\n")
    assert lengths_km() == [1.2, 3]


def test_an_estimated_length_turns_no_travel_time_into_a_speed(tmp_path):
    link = "2024/05/01 00:00,03F0158S,05F0000S,31"
    (tmp_path / M05A).write_text(f"{PAIR},31,95,9\n{link},90,9\n")
    detectors, report = read_network(str(tmp_path), ReadOptions()).network.detectors, ReadReport()
    (tmp_path / M04A).write_text(f"{PAIR},31,48,9\n{link},120,7\n")
    (rows,) = read_readings(identify(InputFile(str(tmp_path / M04A)), ReadOptions()), detectors, report)
    assert rows.select("speed_kmh", "flow").rows() == [(90, 9), (None, 7)]
    assert report.rejected["travel time over an estimated length"].count == 1
