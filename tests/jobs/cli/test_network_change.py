"""`run` and `init` with another network in the same home, and flags that are refused before anything is stored."""

import io
import re
import shlex

import pytest

from jobs.cli import network_change
from tests.support.commands import call
from tests.support.stores import IDS, LOOPS, ingest, init, reading_cells, stored_cells
from tests.support.tables import detector, readings, times, write_folder, write_table

HOUR = times("2024-05-06 08:00", "2024-05-06 09:00")
HISTORY = readings(IDS, HOUR, speed_kmh=80)
IN_SERVICE = "SELECT detector_id FROM detectors ORDER BY position_km"


@pytest.fixture
def other(tmp_path):
    loops = [detector("x", 1), detector("y", 2)]
    return write_folder(tmp_path / "other", detectors=loops, readings=readings("xy", HOUR, speed_kmh=50))


def test_a_script_goes_on_and_the_advice_brings_the_detectors_back(roadcast, other):
    ingest(init(roadcast, "Asia/Taipei"), HISTORY)
    roadcast.ok("init", "--country", "TW")
    err = roadcast.ok("run", other, "--method", "persistence", "--country", "US").err
    for words in ("retires 4 of the store's 4 detectors", "--home NEW-FOLDER", "store's zone, Asia/Taipei"):
        assert words in err
    assert roadcast.column(IN_SERVICE) == ["x", "y"]
    advice = shlex.split(re.search(r"`roadcast (init FOLDER.*?)`", err)[1])
    back = roadcast.ok(*(roadcast.home / "network" if word == "FOLDER" else word for word in advice))
    assert "another network" not in back.err
    assert roadcast.column(IN_SERVICE) == IDS
    assert roadcast.column("SELECT country FROM internal.store") == ["TW"]
    assert stored_cells(roadcast).items() >= reading_cells(HISTORY).items()
    roadcast.ok("cycle", "--method", "persistence")
    assert roadcast.column("SELECT DISTINCT speed_kmh FROM latest_speed_forecasts") == [80]


@pytest.mark.parametrize(("answer", "expected"), [("y\n", ["x", "y"]), ("\n", IDS), ("", IDS)])
def test_a_terminal_is_asked_first(roadcast, other, monkeypatch, answer, expected):
    init(roadcast)
    monkeypatch.setattr(network_change, "is_interactive", lambda: True)
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    result = roadcast("init", other)
    assert result.err.index("retires 4") < result.err.index("[y/N]")
    assert (result.status, roadcast.column(IN_SERVICE)) == (2 if expected == IDS else 0, expected)


def test_retiring_a_few_detectors_is_told_but_not_asked(roadcast, tmp_path, monkeypatch):
    init(roadcast)
    monkeypatch.setattr(network_change, "is_interactive", lambda: True)
    err = roadcast.ok("init", write_folder(tmp_path, detectors=LOOPS[:3])).err
    assert "lacks 1 of the store's 4 detectors" in err
    assert "[y/N]" not in err


def test_the_same_ids_on_another_road_are_another_network(roadcast, tmp_path):
    folder = write_folder(tmp_path, detectors=[loop | {"road": "Z9"} for loop in LOOPS])
    assert "4 detectors of the store on another road" in init(roadcast).ok("init", folder).err


def test_another_zone_is_sent_to_a_new_home(roadcast, other):
    ingest(init(roadcast, "Asia/Taipei"), HISTORY)
    message = roadcast.refused("run", other, "--timezone", "America/Los_Angeles")
    assert "--home NEW-FOLDER" in message
    assert "--timezone" not in message
    assert roadcast.column(IN_SERVICE) == IDS


@pytest.mark.parametrize(
    "flags",
    [
        ["--at", "yesterday"],
        ["--at", "2024-03-10 02:30"],
        ["--method", "best"],
        ["--columns", "time=Zeit"],
        ["--format", "nonesuch"],
        ["--encoding", "nonesuch"],
    ],
)
def test_run_with_a_bad_flag_makes_no_home(other, tmp_path, flags):
    result = call("run", other, "--home", tmp_path / "home", "--timezone", "America/Los_Angeles", *flags)
    assert (result.status, (tmp_path / "home").exists()) == (2, False), result.err


def test_a_time_that_the_stores_zone_skips_leaves_the_network_alone(roadcast, other):
    init(roadcast, "America/Los_Angeles")
    assert "clocks skip it" in roadcast.refused("run", other, "--at", "2024-03-10 02:30")
    assert roadcast.column(IN_SERVICE) == IDS


@pytest.mark.parametrize("command", [["cycle"], ["demand", "forecast"]])
def test_a_bad_flag_leaves_the_inbox_alone(roadcast, tmp_path, command):
    init(roadcast)
    waiting = write_table(tmp_path / "inbox" / "readings.csv", HISTORY)
    for flags in (["--at", "noon"], ["--method", "best"], ["--timezone", "Mars"], ["--format", "nonesuch"]):
        roadcast.refused(*command, "--inbox", waiting.parent, *flags)
    assert (waiting.exists(), roadcast.sql("SELECT * FROM ingests")) == (True, [])
