"""Wide tables, other people's headings, archives and limits."""

import gzip
import io
import random
import subprocess
import sys
import zipfile
from contextlib import suppress
from datetime import datetime

import polars as pl
import pytest
import xlsxwriter

from sections.errors import InputError
from storage.formats import ReadOptions, ReadReport, find_files, identify, read_network, read_readings
from tests.support.commands import call

START_S = 1_704_067_200
WIDE = ",007,7\n2024-01-01 00:00:00,1,2\n2024-01-01 00:05:00,,4\n"
LONG = [(START_S, 1, 1), (START_S, 2, 2), (START_S + 300, 1, None), (START_S + 300, 2, 4)]
DETECTORS = "detector_id,road,direction,position_km,name\nA,1,N,1,first\n"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook(cells):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.set_properties({"created": datetime(2024, 1, 1)})
        sheet = book.add_worksheet()
        for place, row in cells.items():
            sheet.write_row(place, row)
    return buffer.getvalue()


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


FIRST, SECOND = datetime(2024, 1, 1), datetime(2024, 1, 1, 0, 5)
WIDE_TABLES = {
    "pandas": WIDE.encode(),
    "titled": ("Counts, by detector\n\nZeit" + WIDE.replace(",", ";") + "Total;1;6\n").encode("utf-16"),
    "apart": b"date,time,007,7\n2024-01-01,00:00,1,2\n2024-01-01,00:05,,4\n",
    "indexed": b",timestamp,007,7\n0,2024-01-01 00:00,1,2\n1,2024-01-01 00:05,,4\n",
    "gzip": gzip.compress(WIDE.encode(), mtime=0),
    "zip": zipped({"a.csv": WIDE, "README.txt": "about"}),
    "parquet": parquet(
        pl.DataFrame({"007": [1, None], "7": [2.0, 4.0], "__index_level_0__": [FIRST, SECOND]})
    ),
    "xlsx": workbook(
        {"A1": ["Counts"], "B3": [None, "007", 7], "B4": [FIRST, 1, 2], "B5": [SECOND, None, 4]}
    ),
}


@pytest.mark.parametrize("spelling", WIDE_TABLES)
def test_wide_table_reads_as_the_long_one(read, spelling):
    rows, report = read(WIDE_TABLES[spelling], measure="flow")
    assert (rows.drop("row").sort("time_s", "detector").rows(), report.rejected) == (LONG, {})


@pytest.mark.parametrize(
    ("name", "flags", "column", "value"),
    [
        ("speed_mph.csv", [], "speed_kmh", "1.609"),
        ("detector flow 2024.csv", [], "flow", "1.0"),
        ("a.csv", ["--speed-unit", "kmh"], "speed_kmh", "1.0"),
    ],
)
def test_measure_comes_from_the_name_or_a_flag(save, name, flags, column, value):
    lines = call("convert", save(WIDE, name).name, "--timezone", "UTC", *flags).out.splitlines()
    assert [line.split(",")[1:] for line in lines[:2]] == [["detector_id", column], ["007", value]]


@pytest.mark.parametrize(
    ("content", "name", "flags", "words"),
    [
        (WIDE, "a.csv", [], "--measure"),
        (WIDE, "speed.csv", [], "--speed-unit"),
        (WIDE, "a.csv", ["--measure", "colour"], 'no "colour"'),
        (WIDE.replace("007", "7"), "flow.csv", [], "two columns"),
        ("Zeit,Ort,Q\n2024-01-01,A,1\n", "flow.csv", [], "--columns"),
        ("Zeit,Ort,Q\n2024-01-01,A,1\n", "a.csv", ["--columns", "time=Zeit,flow=Menge"], '"Menge"'),
        ("Zeit,Ort,Q\n2024-01-01,A,1\n", "a.csv", ["--columns", "when=Zeit"], '"when" is not a plain'),
        (WIDE, "flow.csv", ["--encoding", "rot13"], "--encoding"),
    ],
)
def test_what_cannot_be_told_is_named(save, content, name, flags, words):
    result = call("convert", save(content, name).name, "--timezone", "UTC", *flags)
    assert (result.status, words in result.err) == (2, True), result.err


def test_thousands_of_columns_come_in_bounded_batches(save):
    header = ",".join(["time", *(f"d{n}" for n in range(3000))])
    content = header + "".join(f"\n2024-01-01 00:00,{'1,' * 2999}{n}" for n in range(400))
    source = identify(save(content, "flow.csv"), ReadOptions("UTC"))
    batches = [(len(each), each["flow"].sum()) for each in read_readings(source, None, ReadReport())]
    assert max(batches)[0] < 600_000
    assert sum(flow for _, flow in batches) == 2999 * 400 + sum(range(400))


@pytest.mark.parametrize(
    "columns",
    [
        {"time": "date", "detector_id": "Name", "flow": "menge"},
        {"time": "Date", "detector_id": "name", "Menge": "flow"},
    ],
)
def test_mapping_serves_an_archive_and_spares_its_other_tables(save, columns):
    members = {
        "x/detectors.csv": DETECTORS,
        "x/holidays.csv": "date,name\n2024-01-01,New Year\n",
        "x/z.csv": "Zählung\nDate,Name,Menge,flow\n2024-01-01 00:00,A,5,9\n",
        "x/README.txt": "about",
        "__MACOSX/x/._z.csv": "",
    }
    path, options = save(zipped(members), "download.zip").name, ReadOptions("UTC", columns=columns)
    sources = [identify(file, options) for file in find_files([path])]
    assert [source.table for source in sources] == ["detectors", "holidays", "readings"]
    detectors = read_network(path, options).network.detectors
    assert [(each.detector_id, each.name) for each in detectors] == [("A", "first")]
    assert next(read_readings(sources[2], detectors, ReadReport()))["flow"].to_list() == [5]
    assert find_files([f"{path}/x/z.csv"]) == [sources[2].file]


@pytest.mark.parametrize("spelling", WIDE_TABLES)
def test_mangled_bytes_give_a_result_or_an_input_error(read, spelling):
    chance = random.Random(spelling)
    for _ in range(20):
        content = bytearray(WIDE_TABLES[spelling])
        for _ in range(chance.randint(1, 3)):
            start = chance.randrange(len(content))
            content[start : start + chance.randrange(3)] = chance.choice(
                [chance.randbytes(2), b'"', b"\n", b""]
            )
        with suppress(InputError):
            read(bytes(content), measure="flow")


READ_ALL = """
import sys
from sections.errors import InputError
from storage.formats import *
for file in find_files(sys.argv[1:]):
    try:
        for _ in read_readings(identify(file, ReadOptions("UTC")), None, ReadReport()):
            pass
    except InputError as error:
        print(error)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads its peak memory from /proc")
def test_bombs_are_refused_in_little_memory(tmp_path):
    header, row = b"time,detector_id,flow\n", b"2024-01-01 00:00,A,1" + b"," * 3 + b"\n"
    padded = row.replace(b",A", b",A" + b" " * 1000)
    claims = bytearray(zipped({"a.csv": header + row}))
    size = claims.rfind(b"PK\x01\x02") + 24
    claims[size : size + 4] = (4_000_000_000).to_bytes(4, "little")
    one_text = pl.Series(["x" * 100_000], dtype=pl.Categorical).gather([0] * 50_000)
    bombs = {
        "a.csv.gz": (gzip.compress(header) + gzip.compress(padded * 10_000) * 1000, "times its size"),
        "b.zip": (claims, "times its size"),
        "c.csv": (header + b"1" * (3 << 20) + b"\n" + row, "row 2: longer than 1 MB"),
        "d.csv": (b"time" + b",d" * 300_000 + b"\n", "20,000 columns"),
        "e.xlsx": (workbook({"A1": ["time"], "XFD1048576": [1]}), "workbook spans"),
        "f.xlsx": (workbook({f"A{n}": ["x" * 32_000] * 100 for n in range(1, 180)}), "MB of text"),
        "g.parquet": (
            parquet(pl.DataFrame({"detector_id": one_text}).with_columns(time=1, flow=1)),
            "MB of text",
        ),
        "h.csv": (header, "larger than 64 GB"),
    }
    for name, (content, _) in bombs.items():
        (tmp_path / name).write_bytes(content)
    with (tmp_path / "h.csv").open("ab") as sparse:
        sparse.truncate(65 << 30)
    done = subprocess.run(
        [sys.executable, "-c", READ_ALL, tmp_path], capture_output=True, text=True, check=True
    )
    (tmp_path / "h.csv").unlink()
    *messages, peak_kb = done.stdout.splitlines()
    assert [
        text for text, (_, words) in zip(messages, bombs.values(), strict=True) if words not in text
    ] == []
    assert int(peak_kb) < 1_000_000
