import bz2
import gzip
import io
import lzma
import zipfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from sections.errors import InputError

CLEAN = "time,detector_id,speed_kmh,flow\n2024-01-01 00:00,7,80.5,12\n2024-01-01 00:05,7,70.25,\n"
EXPECTED = [(1_704_067_200, 2, 80.5, 12), (1_704_067_500, 2, 70.25, None)]


def zipped(content, names=("a.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def typed(text):
    return pl.read_csv(text.encode(), try_parse_dates=True)


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def xlsx(frame):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as workbook:
        workbook.set_properties({"created": datetime(2024, 1, 1)})
        workbook.add_worksheet("Notes").write(0, 0, "Exported by hand")
        frame.write_excel(workbook, position="B3")
    return buffer.getvalue()


SPELLINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "padded capitals": lambda text: text.upper().replace(",", " , ").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n,,,\n  \n")).encode(),
    "title": lambda text: ("Speeds, by time\n" + text).encode(),
    "short rows": lambda text: text.replace(",\n", "\n").encode(),
    "trailing delimiters": lambda text: text.replace("\n", ",,,\n").encode(),
    "quoted": lambda text: ('"' + text.replace(",", '", "').replace("\n", '"\n"')[:-1]).encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "pipes": lambda text: text.replace(",", "|").replace(".", ",").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "zip": zipped,
    "parquet": lambda text: parquet(typed(text)),
    "parquet of floats": lambda text: parquet(typed(text).cast({"detector_id": pl.Float64})),
    "xlsx": lambda text: xlsx(typed(text)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_table(read, spelling):
    rows, report = read(SPELLINGS[spelling](CLEAN))
    assert rows.drop("row").rows() == EXPECTED
    assert (report.rows, report.rejected) == (2, {})


@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 800), st.integers(0, 32_000)), min_size=1),
    st.sampled_from(list(SPELLINGS)),
)
def test_any_table_reads_back_equal(read, readings, spelling):
    start = datetime(2010, 1, 1, tzinfo=UTC)
    expected = [(start + timedelta(minutes=5 * slot), speed / 4, flow) for slot, speed, flow in readings]
    text = "time,detector_id,speed_kmh,flow\n" + "".join(
        f"{time:%Y-%m-%d %H:%M},7,{speed},{flow}\n" for time, speed, flow in expected
    )
    rows, _ = read(SPELLINGS[spelling](text))
    assert rows.drop("row", "detector").rows() == [(time.timestamp(), *rest) for time, *rest in expected]


@pytest.mark.parametrize("spelling", ["plain", "utf-16", "quoted", "gzip", "xz", "zip", "parquet", "xlsx"])
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3))
def test_mangled_bytes_raise_nothing_but_input_errors(read, spelling, edits):
    content = bytearray(SPELLINGS[spelling](CLEAN))
    for share, length, replacement in edits:
        start = int(share * len(content))
        content[start : start + length] = replacement
    with suppress(InputError):
        read(bytes(content))


@pytest.mark.parametrize("spelling", ["utf-16", "gzip", "bzip2", "xz", "zip", "parquet", "xlsx"])
def test_truncated_file_is_refused(read, spelling):
    with pytest.raises(InputError, match="cut short"):
        read(SPELLINGS[spelling](CLEAN)[:-9])


def test_archive_of_several_tables_is_refused(read):
    with pytest.raises(InputError, match="Unpack"):
        read(zipped(CLEAN, ("a.csv", "b.csv")))


def test_unknown_encoding_is_refused_with_its_row(read):
    with pytest.raises(InputError, match=r"row 4.*--encoding"):
        read((CLEAN + "2024-01-01 00:10,Москва,1,1\n").encode("cp1251"))


def test_zoned_parquet_times_keep_their_instant(read):
    frame = typed(CLEAN).with_columns(pl.col("time").dt.replace_time_zone("Asia/Taipei"))
    assert read(parquet(frame), "Europe/Paris")[0]["time_s"][0] == 1_704_067_200 - 8 * 3600


def test_xlsx_rows_are_numbered_as_in_the_sheet(read):
    assert read(xlsx(typed(CLEAN)))[0]["row"].to_list() == [4, 5]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [("80,5,12", "too many fields"), ("80,5,,,12", "too many fields"), ('"80,5', "malformed row")],
)
def test_broken_row_costs_only_itself(read, cells, cause):
    rows, report = read(CLEAN + f"2024-01-01 00:10,7,{cells}\n" + '2024-01-01 00:15,"7",60,1\n')
    assert rows["row"].to_list() == [2, 3, 5]
    assert [(name, each.examples[0][0]) for name, each in report.rejected.items()] == [(cause, 4)]
    assert (report.rows, report.rows_kept) == (4, 3)


def test_rows_are_numbered_as_in_an_editor_across_blocks(read, small_blocks):
    rows, _ = read("time,detector_id,flow,remark\n" + '2024-01-01 00:00,A,1,"two\nlines"\n\n' * 20)
    assert rows["row"].to_list() == list(range(2, 62, 3))
