"""Encodings, numbers, dates and margins as people save them."""

import random
from datetime import UTC, date, datetime, timedelta

import pytest

from sections.errors import InputError
from storage.formats import ReadOptions, ReadReport, identify, read_holidays, read_incidents, read_weather
from storage.formats.tables.network_rows import read_rows

AT_S = int(datetime(2024, 5, 13, 16, 5, tzinfo=UTC).timestamp())


def times(*cells):
    return "time\tdetector_id\tflow\n" + "".join(f"{cell}\tA\t1\n" for cell in cells)


@pytest.mark.parametrize(
    ("name", "encoding", "title"),
    [
        ("어린이날 대체 공휴일", "cp949", "CP949"),
        ("서울", "cp949", "CP949"),
        ("中秋節", "big5", "Big5"),
        ("國慶日 (補假)", "big5", "Big5"),
        ("Fête du Travail – 25 °C", "cp1252", "1252"),
        ("Mariä Himmelfahrt, Größe", "cp1252", "1252"),
        ("2ème sortie, Guimarães, A Coruña, Køge, Forlì", "cp1252", "1252"),
        ("中秋節", "utf-16-le", "UTF-16"),
        ("Noël", "utf-32-be", "UTF-32"),
    ],
)
def test_encoding_is_told_from_bytes_that_come_late(save, small_blocks, name, encoding, title):
    content, report = "date;name\n" + "2024-01-01;plain\n" * 60 + f"2024-05-01;{name}\n", ReadReport()
    assert read_holidays(identify(save(content.encode(encoding)), ReadOptions()), report)["name"][-1] == name
    assert title in report.notes[0]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("День Победы", "cp1251"),
        ("こどもの日", "shift_jis"),
        *((name, "gbk") for name in ("中华人民共和国国庆节", "南", "北", "成都广州高速")),
        *((name, "cp1250") for name in ("Gdańsk", "Plzeň", "Győr", "Třebíč", "Chełm", "Timişoara")),
    ],
)
def test_other_encoding_needs_the_flag(save, name, encoding):
    file = save(f"date,name\n2024-05-01,{name}\n".encode(encoding))
    with pytest.raises(InputError, match=r"row 2.*--encoding"):
        identify(file, ReadOptions())
    assert read_holidays(identify(file, ReadOptions(encoding=encoding)), ReadReport())["name"][0] == name


def test_spellings_that_mean_one_thing(read):
    spellings = [
        *("13 May 2024 16:05", "13-MAY-24 16:05:00", "May 13, 2024 4:05 p.m.", "13MAY2024:16:05:00"),
        *("Mon, 13 May 2024 16:05:00 GMT", "Mon May 13 16:05:00 2024", "13. Mai 2024, 16.05 Uhr"),
        *("Monday, May 13th, 2024 at 4:05 PM", "2024-May-13 16:05", "2024-05-13_16-05-00", "202405131605"),
        *("20240513160500", "2024년 5월 13일 오후 4:05", "2024. 5. 13. 16:05", "2024/5/13 下午 04:05:00"),
        *(AT_S, f"{AT_S}.0", AT_S * 1000, AT_S * 10**9, "13/05/2024 16:05", "13.5.24 4:05 PM"),
        "2024-05-13 18:05 GMT+2",
    ]
    rows, report = read(times(*spellings))
    assert (report.rejected, rows["time_s"].to_list()) == ({}, [AT_S] * len(spellings))


def test_serials_are_read_only_where_they_cannot_be_seconds(read):
    assert read(times("45425", "45425.67013889"))[0]["time_s"].to_list() == [AT_S - 57_900, AT_S]
    with pytest.raises(InputError, match="unreadable time"):
        read(times("36000", "36300"))


@pytest.mark.parametrize(
    ("last", "first"), [("13/02/2024", date(2024, 2, 1)), ("02/13/2024", date(2024, 1, 2))]
)
def test_last_row_settles_the_order_of_the_first(read, small_blocks, last, first):
    rows, _ = read(times(*["01/02/2024 00:00"] * 50, "31/31/2024 00:00", f"{last} 00:00"))
    assert (datetime.fromtimestamp(rows["time_s"][0], UTC).date(), rows.height) == (first, 51)


@pytest.mark.parametrize(
    ("cells", "order", "first"),
    [
        (["01/01/2024", "01/02/2024"], "mdy", date(2024, 1, 1)),
        (["13/01/2024", "01/14/2024"], "dmy", date(2024, 1, 13)),
        (["24/05/13", "24/05/14"], "ymd", date(2024, 5, 13)),
    ],
)
def test_order_without_clear_evidence_needs_the_flag(read, cells, order, first):
    with pytest.raises(InputError, match=r"row \d.*--date-order"):
        read(times(*cells))
    assert datetime.fromtimestamp(read(times(*cells), date_order=order)[0]["time_s"][0], UTC).date() == first


@pytest.mark.parametrize("cells", ["13.05.2024;16:05", "2024-05-13 00:00:00;4:05 PM", "20240513;1605"])
def test_date_and_time_may_be_apart(read, cells):
    assert read(f"Date;Time;detector_id;flow\n{cells};A;1\n")[0]["time_s"].to_list() == [AT_S]


def counts(*rows):
    return "time;detector_id;speed_kmh;flow\n" + "".join(f"2024-01-01 00:00;A;{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("rows", "flow"),
    [
        (["80;1.234", *["80;5"] * 20, "80,5;7"], 1234),
        (["80.5;1,234"], 1234),
        (["80;1.000", "80;987"], 1000),
        (["80;1,125", "80;2,5"], 1.125),
        (["80;1 234"], 1234),
        (["80;\uff11\uff12"], 12),
        (["80;1'234.5"], 1234.5),
        (["80;1.234,5"], 1234.5),
    ],
)
def test_thousands_are_settled_by_evidence(read, small_blocks, rows, flow):
    assert read(counts(*rows))[0]["flow"][0] == flow


@pytest.mark.parametrize("rows", [["80;1,250"], ["80,5;1,250", "80;987"]])
def test_thousands_without_clear_evidence_need_the_flag(read, rows):
    with pytest.raises(InputError, match=r'row 2, column "flow".*--decimal'):
        read(counts(*rows))
    assert [read(counts(*rows), decimal=mark)[0]["flow"][0] for mark in ("point", "comma")] == [1250, 1.25]


def test_other_tables_follow_the_same_conventions(save):
    def source(content):
        return identify(save(content), ReadOptions("UTC"))

    header = "Detector ID;Road;Direction;Position (km)\n"
    rows = read_rows(
        source(f"sep=;\n{header};;;[km]\nA;1;N;1,250\n{header}B;1;N;2,5\n\nSource: the agency\n")
    )
    assert [row.position_km() for row in rows] == [1.25, 2.5]
    weather = read_weather(source("date;time;precipitation_mm\n13/05/2024;16:05;0,5\n"), ReadReport())
    assert weather.select("start_s", "precipitation_mm").rows() == [(AT_S, 0.5)]
    content = "time;road;direction;position_km;duration_min\n5/13/24 4:05 PM;1;N;2,5;1.440\n"
    assert read_incidents(source(content), ReadReport()).row(0)[1:3] == (AT_S, 1440)


def test_only_the_last_rows_are_a_footer(read, small_blocks):
    rows, report = read(
        times("2024-01-01") + "not a row\n" * 20 + times("2024-01-02") + "Total\t\t2\n(2 rows)\n"
    )
    assert (rows.height, report.rows_rejected) == (2, 20)


LAYOUTS = [
    *("%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%d-%b-%Y %H:%M"),
    *("%B %d, %Y %I:%M:%S %p", "%Y%m%d%H%M", "%m-%d-%Y %H:%M"),
]


@pytest.mark.parametrize("seed", range(24))
def test_table_in_any_mixture_of_spellings_reads_back_equal(read, seed):
    chance = random.Random(seed)
    start = datetime(chance.randrange(1995, 2024), chance.randrange(1, 13), 13, tzinfo=UTC)
    table = [
        (start + timedelta(hours=3 * n), chance.randrange(2, 300) / 2, chance.randrange(3000))
        for n in range(20)
    ]
    delimiter, (point, group) = chance.choice(",;\t|"), chance.choice([".,", ",.", ", ", ".'", ",\xa0"])
    lines = [["Straße 7"], [], [" TIME", "Detector ID", "Speed (km/h)", "Flow "]]
    for time, speed, flow in table:
        numbers = str(speed).replace(".", point), f"{flow:,}".replace(",", group)
        lines.append([time.strftime(LAYOUTS[seed % len(LAYOUTS)]), "007", *numbers])
    lines += [lines[2], ["Exported by the agency"]]
    end = chance.choice(["", delimiter]) + chance.choice(["\n", "\r\n", "\r"])
    content = "".join(delimiter.join(f'"{c}"' if delimiter in c else c for c in line) + end for line in lines)
    rows, report = read(content.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])))
    assert rows.drop("row", "detector").rows() == [(time.timestamp(), *rest) for time, *rest in table]
    assert not report.rejected
