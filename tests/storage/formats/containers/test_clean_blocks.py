import random

import pytest

from storage.formats.containers import delimited

ODD_NUMBERS = [
    *(
        "",
        " ",
        "0",
        "-0",
        "-1",
        "+5",
        " 5",
        "5 ",
        "5.",
        ".5",
        "1e1",
        "1e",
        "1.234",
        "1,5",
        "0x10",
        "1_0",
        "5x",
    ),
    *("nan", "-nan", "NA", "inf", "-inf", "124.3", "200", "200.000001", "250", "40000", '"7"', '"'),
]
ODD_IDS = ["", " A", "A ", "B", "07", '"A"']
ODD_TIMES = ["", "soon", " 2023-11-05 00:00", "2023-03-12 02:30"]


def random_file(chance):
    """Mostly clean rows, through the night that the clocks go back."""
    delimiter, end = chance.choice(",,;\t"), chance.choice(["\n", "\r\n"])
    measures = chance.sample(["speed_kmh", "speed_mph", "flow", "occupancy_pct", "remark"], 3)
    columns = chance.sample(["time", "detector_id", *measures], 5)
    lines = [delimiter.join(columns)]
    for hour in (0, 1, 1, 2):
        for minute in (0, 20, 40):
            cells = {name: f"{chance.uniform(10, 99):.2f}" for name in measures}
            cells |= {
                "time": f"2023-11-05 0{hour}:{minute:02}",
                "detector_id": chance.choice(["A", "007", "7"]),
            }
            if chance.random() < 0.2:
                name = chance.choice(columns)
                cells[name] = chance.choice(
                    {"time": ODD_TIMES, "detector_id": ODD_IDS}.get(name, ODD_NUMBERS)
                )
            fields = [cells[name] for name in columns]
            if chance.random() < 0.1:
                fields = chance.choice([[], fields[:-1], [*fields, ""], [*fields, "1"], [*fields, "", "1"]])
            lines.append(delimiter.join(fields))
    return end.join(lines) + end


def read_with(read, monkeypatch, content, *, typed):
    """Read a file with the typed path always tried, or never. Also count the blocks that the path parsed."""
    parsed, split_clean = [], delimited._split_clean

    def recording(*arguments):
        parsed.append(split_clean(*arguments))
        return parsed[-1]

    with monkeypatch.context() as patch:
        patch.setattr(delimited, "_UNCLEAN_IN_A_ROW", len(content) if typed else 0)
        patch.setattr(delimited, "_split_clean", recording)
        rows, report = read(content, "America/Los_Angeles")
    return rows, report, sum(fields is not None for fields in parsed)


@pytest.mark.parametrize("files", [12, pytest.param(40, marks=pytest.mark.long)])
def test_parsing_clean_blocks_straight_to_numbers_changes_nothing(read, small_blocks, monkeypatch, files):
    typed_blocks = 0
    for seed in range(files):
        content = random_file(random.Random(seed))
        rows, report, count = read_with(read, monkeypatch, content, typed=True)
        expected_rows, expected_report, none = read_with(read, monkeypatch, content, typed=False)
        assert none == 0
        assert rows.height >= 4, content
        assert (rows.schema, rows.rows()) == (expected_rows.schema, expected_rows.rows()), content
        assert report == expected_report, content
        typed_blocks += count
    assert typed_blocks >= files, "too few blocks took the typed path for the comparison to mean anything"


def test_a_clean_file_is_never_split_as_text(read, monkeypatch):
    monkeypatch.delattr(delimited, "_split_as_text")
    rows, _ = read("time,detector_id,speed_kmh,flow\n2024-05-01 17:00,007,88.5,\n")
    assert rows.select("row", "detector", "speed_kmh", "flow").rows() == [(2, 1, 88.5, None)]
