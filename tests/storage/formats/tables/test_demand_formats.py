import csv
import io
import random
import shutil
import tarfile
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pytest

from sections.errors import InputError
from storage.formats import InputFile, ReadOptions, ReadReport, identify, read_network
from storage.formats.omx import read_omx, write_omx

M08A = "TDCS_M08A_20240501_000000.csv"
A, B = "01F0017N", "01F0005N"
NOON = "2024-05-01T12:00+08:00"


def table(file, kind, **options):
    report = ReadReport()
    source = identify(InputFile(str(file)) if isinstance(file, Path) else file, ReadOptions(**options))
    assert source.table == kind
    with source.cells(report) as cells:
        return pl.concat(cells.batches(kind, report)), report


def demand(file, **options):
    rows, _ = table(file, "demand", **options)
    trips = {row[:3]: row[3] for row in rows.select("time", "origin", "destination", "trips").rows()}
    assert len(trips) == rows.height
    return trips


def trips(file, **options):
    return table(file, "trips", **options)[0].select("started_at", "origin", "destination").rows()


@pytest.mark.parametrize("encoding", ["utf-8", "cp949"])
def test_korean_days_count_each_direction_once(real_data, save, encoding):
    text = (real_data / "formats/korea/tcs_od_202210.csv").read_text("utf-8-sig")
    raw = list(csv.reader(text.splitlines()[1:]))
    own = {(f"{r[0]} 00:00", r[1], r[2]): sum(map(int, r[5:11])) for r in raw}
    back = {(f"{r[0]} 00:00", r[2], r[1]): sum(map(int, r[12:18])) for r in raw}
    file = save(text.encode(encoding))
    assert demand(file) == back | own
    assert len(back | own) == len(raw) + 51
    assert set(table(file, "demand")[0]["step_min"]) == {1440}


@pytest.mark.parametrize(
    "header",
    [
        "",
        "집계일자\t집계시\t출발영업소코드\t도착영업소코드\t"
        + "".join(f"{n}종교통량\t" for n in range(1, 7))
        + "총교통량\n",
        "System Date\tSystem Time\tOrigin\tDestination\t"
        + "\t".join(f"Type {n}" for n in range(1, 7))
        + "\n",
        "System Date\tSystem Time\tToll Gate Code\t\tVehicle Count by Type\t\t\t\t\t\tTotal Count\n"
        "\t\tOrigin\tDestination\tType 1\tType 2\tType 3\tType 4\tType 5\tType 6\t\n",
    ],
)
def test_korean_hours_under_any_header(save, header):
    file = save(
        header + "20101001\t11\t101\t101\t7\t1\t1\t0\t0\t0\t9\n"
        "20101001\t11\t011 \t102\t5,000\t100\t1\t1\t1\t1\t5,104\n20101001\t12\t11\t102\t0\t0\t0\t0\t0\t0\t0\n"
    )
    assert demand(file) == {
        ("20101001 11:00", "101", "101"): 9,
        ("20101001 11:00", "011", "102"): 5104,
        ("20101001 12:00", "011", "102"): 0,
    }
    assert set(table(file, "demand")[0]["step_min"]) == {60}


@pytest.mark.usefixtures("small_blocks")
def test_korean_payments_are_summed_but_not_repeats_or_spoiled_pairs(save):
    lines = [f"20240501,{hour},11,12,{paid},{paid * 100}\n" for paid in (1, 2, 2) for hour in range(24)]
    header = "집계일자,집계시,출발영업소코드,도착영업소코드,TCS하이패스구분코드,총교통량\n"
    rows, report = table(save(header + "".join(lines) + "20240501,0,11,12,3,x\n"), "demand")
    assert rows["trips"].to_list() == [300] * 23
    assert report.rejected["unreadable or negative count"].examples == [(74, "x")]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("name", [M08A, "download.csv"])
def test_m08a_adds_its_classes_wherever_they_lie(save, name):
    lines = [
        f"2024/05/01 00:{minute},{pair},{kind},{count * (pair == f'{A},{B}')}\n"
        for kind, count in (("31", 9), ("32", 2), ("5", 1), ("31", 4))
        for minute in ("00", "05")
        for pair in (f"{A},{B}", f"{A},{A}")
    ]
    file = save("".join(lines) + f"2024/05/01 00:00,{A},{B},41,-3\n", name)
    assert demand(file) == {
        (f"2024-05-01 00:{minute}", A, end): count
        for minute in ("00", "05")
        for end, count in ((B, 7), (A, 0))
    }
    rows, report = table(file, "demand")
    assert (set(rows["step_min"]), report.rows_rejected) == ({5}, 1)


def test_m08a_archive_reads_as_its_files(tmp_path):
    with tarfile.open(tmp_path / "M08A_20240501.tar.gz", "w:gz") as archive:
        for minute in ("00", "05"):
            content = f"2024-05-01 00:{minute}:00,{A},{B},31,4\n".encode()
            member = tarfile.TarInfo(f"M08A/20240501/00/TDCS_M08A_20240501_00{minute}00.csv")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    assert list(demand(tmp_path / "M08A_20240501.tar.gz").values()) == [4, 4]


def test_m08a_leaves_the_network_of_its_folder_as_it_was(real_data, tmp_path):
    shutil.copy(real_data / "formats/taiwan/TDCS_M05A_20240501_000000.csv", tmp_path)
    before = read_network(str(tmp_path), ReadOptions())
    (tmp_path / M08A).write_text(f"2024/05/01 00:00,{A},03F9999N,31,4\n")
    after = read_network(str(tmp_path), ReadOptions())
    assert repr(after) == repr(before)


@pytest.mark.parametrize(
    ("name", "headings"),
    [
        ("citibike_2019.csv", ("starttime", "start station id", "end station id")),
        ("citibike_2021.csv", ("started_at", "start_station_id", "end_station_id")),
    ],
)
def test_citi_bike_gives_every_trip(real_data, name, headings):
    path = real_data / "formats/trips" / name
    raw = csv.DictReader(path.read_text().splitlines())
    assert trips(path) == [tuple(row[heading] or None for heading in headings) for row in raw]


@pytest.mark.parametrize(
    "header",
    [
        "Trip Duration,Start Time,Start Station ID,End Station ID",
        "trip_id,start_time,from_station_id,to_station_id",
        "duration_sec,start_time,start_station_id,end_station_id",
        "01 - Rental Details Rental ID,01 - Rental Details Local Start Time,"
        "03 - Rental Start Station ID,02 - Rental End Station ID",
    ],
)
def test_bike_share_ids_are_text_and_dates_are_settled(save, header):
    file = save(f"{header}\n1,1/2/2019 08:05,5329.10,3183.0\n20190201,13/2/2019 09:00,5329.1,NULL\n")
    assert trips(file) == [("2019-02-01 08:05", "5329.10", "3183"), ("2019-02-13 09:00", "5329.1", None)]


def test_bike_share_dates_that_could_be_either_way_need_the_flag(save):
    file = save("starttime,start station id,end station id\n1/2/2019 08:05,1,\n")
    with pytest.raises(InputError, match="--date-order"):
        trips(file)
    assert trips(file, date_order="mdy") == [("2019-01-02 08:05", "1", None)]


def test_bike_share_as_parquet(tmp_path):
    columns = {"started_at": ["2021-02-03 23:11"], "start_station_id": [3183.0], "end_station_id": ["JC1"]}
    pl.DataFrame(columns).write_parquet(tmp_path / "rides.parquet")
    assert trips(tmp_path / "rides.parquet") == [("2021-02-03 23:11", "3183", "JC1")]


def test_a_plain_table_of_trips_stays_plain(save):
    file = save("started_at,origin,destination,start_station_id,end_station_id\n2024-05-01 08:00,a,b,1,2\n")
    assert identify(file, ReadOptions()).format is None


def test_omx_adds_the_chosen_matrices_by_zone_id(real_data):
    path, expected = real_data / "formats/omx/mini.omx", Counter()
    with h5py.File(path) as raw:
        zones = [str(zone) for zone in raw["lookup/TAZ"]]
        for name in ("meat__AM", "meat__PM"):
            for (i, j), value in np.ndenumerate(raw["data"][name][()]):
                expected[NOON, zones[i], zones[j]] += float(value)
    assert demand(path, time=NOON, matrices=("meat__AM", "meat__PM")) == dict(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": NOON}, "meat__AM.*--matrix"),
        ({"matrices": ("distwalk",)}, "meat__AM.*--time"),
        ({"matrices": ("cars",), "time": NOON}, "--matrix.*meat__AM"),
        ({"matrices": ("distwalk",), "time": "noon"}, "not a time"),
        ({"lookup": "zone"}, "--lookup one of: TAZ"),
    ],
)
def test_omx_asks_for_what_it_does_not_say(real_data, options, message):
    with pytest.raises(InputError, match=message):
        demand(real_data / "formats/omx/mini.omx", **options)


@pytest.mark.parametrize(
    ("zones", "kind"),
    [(["7"], "i"), (["30", "2", "9999999999"], "i"), (["011", "11"], "S"), (["서울", "5329.10", "a b"], "S")],
)
def test_omx_round_trip(tmp_path, zones, kind):
    generator, path = np.random.default_rng(len(zones)), tmp_path / "out.omx"
    matrices = {f"2024-05-01T0{n}:00+08:00": generator.poisson(1, (len(zones),) * 2) / 4 for n in range(3)}
    assert write_omx(str(path), zones, matrices.items()) == 3
    assert demand(path) == {
        (time, zones[i], zones[j]): value
        for time, values in matrices.items()
        for (i, j), value in np.ndenumerate(values)
    }
    with h5py.File(path) as raw:
        assert (raw.attrs["OMX_VERSION"], list(raw.attrs["SHAPE"])) == (b"0.2", [len(zones)] * 2)
        assert raw["lookup/zone"].dtype.kind == kind
        assert all(matrix.chunks for matrix in raw["data"].values())


def test_omx_that_fails_halfway_leaves_nothing(tmp_path):
    with pytest.raises(ValueError, match="no matrix of 1 zones"):
        write_omx(str(tmp_path / "out.omx"), ["1"], [("a", np.ones((1, 1))), ("b", np.ones((2, 2)))])
    assert not list(tmp_path.iterdir())


def test_omx_lookups_and_missing_cells(tmp_path):
    path = tmp_path / "in.omx"
    with h5py.File(path, "w") as root:
        root["data/cars"] = [[1, 999], [-1, 0]]
        root["data/cars"].attrs["NA"] = 999
    assert demand(path, time=NOON) == {(NOON, "1", "1"): 1, (NOON, "2", "2"): 0}
    with h5py.File(path, "a") as root:
        root["lookup/taz"], root["lookup/name"], root["lookup/district"] = [5.0, 9.0], ["a", "b"], [1, 1]
    for lookup, message in ((None, "--lookup one of: district, name, taz"), ("district", "of its own")):
        with pytest.raises(InputError, match=message):
            demand(path, time=NOON, lookup=lookup)
    zones = [read_omx(InputFile(str(path)), ReadOptions(lookup=name)).zones for name in ("taz", "name")]
    assert zones == [("5", "9"), ("a", "b")]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: data.create_dataset("m", (2, 3), "f4"), "not square"),
        (lambda data: data.create_dataset("m", (10_001, 10_001), "f4", chunks=True), "more than 10,000"),
        (lambda data: data.update(m=h5py.ExternalLink("other.omx", "/data/m")), "another file"),
        (
            lambda data: data.create_dataset("m", (2, 2), "f4", external=[("other.bin", 0, 16)]),
            "another file",
        ),
        (lambda data: data.create_virtual_dataset("m", h5py.VirtualLayout((2, 2), "f4")), "another file"),
        (lambda data: None, "no matrix"),
    ],
)
def test_omx_refusals(tmp_path, make, message):
    with h5py.File(tmp_path / "in.omx", "w") as root:
        make(root.create_group("data"))
    with pytest.raises(InputError, match=message):
        demand(tmp_path / "in.omx", time=NOON)


def test_mangled_omx_is_read_or_refused(tmp_path):
    path, generator, refusals = tmp_path / "in.omx", random.Random(8), []
    write_omx(str(path), ["a", "b"], [(NOON, np.ones((2, 2)))])
    whole = path.read_bytes()
    used = [index for index, byte in enumerate(whole) if byte]
    for trial in range(200):
        content = bytearray(whole)
        for index in generator.sample(used, 2):
            content[index] = generator.randrange(256)
        path.write_bytes(content if trial % 10 else content[: generator.randrange(len(whole))])
        try:
            demand(path)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(refusal.startswith(str(path)) for refusal in refusals)
