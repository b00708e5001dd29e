import re
import zipfile
from datetime import date, datetime
from html import unescape

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.omx import read_omx, write_omx
from storage.formats.options import ReadOptions
from storage.formats.planning.matrices import Zones, read_costs, read_trips
from storage.formats.planning.observations import read_counts, read_profile, read_totals
from storage.formats.planning.tntp import read_tntp_network
from storage.formats.planning.writing import write_matrix, write_rows
from tests.support.planning import DETOUR, write_text_file

quick = settings(
    max_examples=50,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
PLAIN, ZONES = ReadOptions(), Zones(("1", "2"), "the network")
TNTP = "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 1237.5\nOrigin 1\n 1 : 1; 2 : 2;\nOrigin 2\n1:1234.5"
SAME = [
    TNTP,
    "origin,destination,trips\n1,1,1\n1,2,2\n2,1,1234.5\n",
    "Survey of 2024\n\n Origin ;DESTINATION;Trips\r\n2;1;1.234,5\r\n1;1;1\r\n1;2;2\r\nTotal;;1237,5\r\n",
    "o_zone_id,d_zone_id,volume\n1,1,1\n1,2,2\n2,1,1234.5\n",
    "time,origin,destination,trips\n07:00,1,1,1\n07:00,1,2,2\n07:00,2,1,1000\n07:30,2,1,234.5\n",
    "origin,destination,trips\n1.0,1.0,1\n1.0,2.0,2\n2.0,1.0,1234.5\n2.0,2.0,\n",
    ",1,2\n1,1,2\n2,1234.5,\n",
    "Trips by car\nfrom/to;2;1;Total\n2;0;1.234,5;1234,5\n1;2;1;3\nTotal;2;1235,5;\n",
]


def file(folder, text, name="t.csv"):
    return InputFile(str(write_text_file(folder, name, text)))


def trips(source, zones=ZONES, options=PLAIN):
    return read_trips(source, zones, options, lambda _: None)


@pytest.mark.parametrize("text", SAME)
def test_every_layout_gives_the_same_matrix(tmp_path, text):
    assert trips(file(tmp_path, text)).matrix.tolist() == [[1, 2], [1234.5, 0]]


@quick
@given(
    matrix=arrays(np.float64, (3, 3), elements=st.just(0.0) | st.floats(1e-9, 1e9)),
    order=st.permutations(range(3)),
    kind=st.sampled_from(["csv", "csv.gz", "parquet", "xlsx", "omx", "tntp"]),
    square=st.booleans(),
)
def test_a_matrix_reads_back_by_id_whatever_the_order_of_zones(tmp_path, matrix, order, kind, square):
    ids, path = ["30", "4", "12"], str(tmp_path / f"m.{kind}")
    write_matrix(path, ids, matrix, square)
    back = trips(InputFile(path), Zones([ids[index] for index in order], "net")).matrix
    np.testing.assert_allclose(back, matrix[np.ix_(order, order)], rtol=0, atol=1e-8 * (kind == "xlsx"))


def sheet_xml(folder, table):
    write_rows(str(folder / "t.xlsx"), [pl.DataFrame(table)])
    with zipfile.ZipFile(folder / "t.xlsx") as archive:
        return archive.read("xl/worksheets/sheet1.xml").decode()


def test_text_in_a_workbook_never_becomes_a_formula_a_link_or_a_number(tmp_path):
    texts = ["=1+1", "{=A1}", "https://example.org", "007", "1e3", "<r>a & b</r>", "國道"]
    xml = sheet_xml(tmp_path, {"=id": texts})
    assert list(map(unescape, re.findall('t="inlineStr"><is><t>(.*?)</t>', xml))) == ["=id", *texts]
    assert not re.search("<f|<v>|hyperlink", xml)


def test_numbers_in_a_workbook_keep_every_digit_and_gaps_stay_empty(tmp_path):
    xml = sheet_xml(
        tmp_path, {"x": [0.1 + 0.2, None, np.nan, np.inf, 5e-324, 7.0], "ok": [True] + [None] * 5}
    )
    assert re.findall(r'<c r="(\w+)"( t="b")?><v>(.*?)</v>', xml) == [
        ("A2", "", "0.30000000000000004"),
        ("B2", ' t="b"', "1"),
        ("A6", "", "5e-324"),
        ("A7", "", "7"),
    ]


@quick
@given(
    text=st.sampled_from(SAME),
    at=st.integers(0, 90),
    cut=st.integers(0, 20),
    junk=st.text('19-.,;:" \n', max_size=5),
)
def test_a_mangled_matrix_is_read_or_refused_by_name(tmp_path, text, at, cut, junk):
    try:
        matrix = trips(file(tmp_path, text[:at] + junk + text[at + cut :])).matrix
    except InputError as error:
        assert "t.csv" in str(error)  # noqa: PT017
    else:
        assert (np.isfinite(matrix) & (matrix >= 0)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("origin,destination,trips\n1,2,5\n1,02,5\n", 'row 3, column "destination": "02" is an unknown zone'),
        ("origin,destination,trips\n1,2,-5\n", 'row 2, column "trips": "-5" is not a number of zero or more'),
        ("origin,destination,cars\n1,2,5\n", 'no column "trips"'),
        ("origin,destination,trips\n", "no rows"),
        (",1,2\n1,0,x\n2,0,0\n", 'row 2, column "2": "x"'),
        (",1,2\n1,0,3\n", 'zone "2" has a column but no row'),
        (TNTP.replace("2 : 2", "9 : 2"), 'row 4.*"9" is an unknown zone'),
        (TNTP.replace("2 : 2", "2 2"), "line 4"),
        (TNTP.partition("Origin 2")[0], "cut short"),
    ],
)
def test_a_fault_in_a_matrix_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        trips(file(tmp_path, text))


def test_omx_matrices_of_times_add_up_and_others_must_be_chosen(tmp_path):
    path = InputFile(str(tmp_path / "m.omx"))
    write_omx(path.name, ZONES.ids, [(f"2024-05-01T0{hour}:00", np.eye(2)) for hour in (7, 8, 9)])
    assert (trips(path).matrix[0, 0], trips(path).hours) == (3, 3)
    write_omx(path.name, ZONES.ids, [("car", np.eye(2)), ("bus", 5 * np.eye(2))])
    with pytest.raises(InputError, match="Choose with --matrix"):
        trips(path)
    assert trips(path, options=ReadOptions(matrices=("bus",))).matrix[0, 0] == 5


def test_a_real_omx_is_matched_by_its_lookup(real_data):
    omx = read_omx(InputFile(str(real_data / "formats/omx/mini.omx")), PLAIN)
    read = trips(omx.file, Zones(omx.zones[::-1], "net"), ReadOptions(matrices=omx.names[:1]))
    np.testing.assert_array_equal(read.matrix, omx.matrix(omx.names[0])[::-1, ::-1])


def test_an_absent_cost_is_infinite_and_a_zero_is_a_cost(tmp_path):
    costs = read_costs(file(tmp_path, "origin,destination,cost\n1,1,0\n1,2,4\n2,1,\n"), ZONES, PLAIN, print)
    assert costs.tolist() == [[0, 4], [np.inf, np.inf]]


def test_one_column_of_totals_tells_the_decimal_mark_of_the_other(tmp_path):
    totals = read_totals(file(tmp_path, "Zone;Productions;Attractions\n2;1.200;0,5\n"), PLAIN, print, ZONES)
    assert (totals.productions.tolist(), totals.attractions.tolist()) == ([0, 1200], [0, 0.5])


def test_counts_find_parallel_links_by_their_ends_and_keep_gaps(tmp_path):
    graph = read_tntp_network(file(tmp_path, DETOUR.replace("1 3 100", "1 2 100"), "n.tntp"))
    text = "link_id,from_node,to_node,date,time,count\n,1,2,2024-05-01,07:00,5\n4,,,2024-05-01,07:15,0\n"
    text += "3,,,2024-05-01,07:00,\n"
    table = read_counts(file(tmp_path, text), graph, PLAIN)
    assert (table.sites, table.intervals.starts[1], table.intervals.hours) == (
        [(0, 1), (3,)],
        datetime(2024, 5, 1, 7, 15),
        0.5,
    )
    np.testing.assert_array_equal(table.vehicles, [[5, np.nan], [np.nan, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from_node,to_node,count\n2,1,5\n", 'row 2: a count on no link.*from "2" to "1". Swap'),
        ("link_id,count\n9,5\n", 'row 2: a count on no link.*"9"'),
        ("link_id,count\n1,5\n1,6\n", "row 3.*a second count"),
        ("link_id,time,count\n1,soon,5\n", "row 2.*unreadable time"),
        ("from_node,count\n1,5\n", 'no column "to_node"'),
    ],
)
def test_a_fault_in_counts_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_counts(file(tmp_path, text), read_tntp_network(file(tmp_path, DETOUR, "n.tntp")), PLAIN)


def test_a_profile_in_percent_by_time_of_day_takes_a_date_and_a_zone(tmp_path):
    profile = file(tmp_path, "time,share\n8:00,75%\n7:00,25%\n")
    intervals, shares = read_profile(profile, ReadOptions(timezone="Asia/Taipei"), date(2024, 5, 1))
    assert (intervals.starts[0].isoformat(), shares.tolist()) == ("2024-05-01T07:00:00+08:00", [0.25, 0.75])
