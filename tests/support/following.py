"""Running `follow` or `serve` on a clock that moves in steps, and checking what it stored."""

import tarfile
from datetime import UTC, datetime
from unittest.mock import patch
from urllib.parse import parse_qsl, urlsplit

import pytest

from jobs.serve import ServeLoop
from tests.support.stores import stored_cells

_TICK_S = 5


def run_until(roadcast, clock, until_s, *arguments, each_minute=lambda: None):
    """Run a command that serves until a time. What its threads would do is done in turn, so a run is repeatable.

    Live files are stored once a minute, which is also when the cycle and `daily` may run.
    """

    def run_server(workspace, take_input, pace, _listener, stop, followers):
        clock.drifts, clock.at_s = False, clock.at_s // _TICK_S * _TICK_S
        loop = ServeLoop(workspace, take_input, pace, stop, followers)
        while clock.at_s < until_s:
            clock.at_s += _TICK_S
            for follower in followers:
                while follower.poll():
                    pass
            if clock.at_s % 60 == 30:
                for follower in followers:
                    follower.store()
            for follower in followers:
                while follower.catch_up():
                    pass
            if clock.at_s % 60 == 30:
                loop.step()
                loop.wait_for_daily()
                each_minute()
        for follower in followers:
            follower.store()

    clock.drifts = True
    with patch("jobs.cli.serving.run_server", run_server), patch("jobs.serve.ServeClock", lambda: clock):
        return roadcast.ok(*arguments, "--port", "0")


def stored(roadcast, column):
    """Return one measure of the store, by time in seconds and detector."""
    cells = stored_cells(roadcast).items()
    return {
        (int(time.timestamp()), name): value for (time, name, measure), value in cells if measure == column
    }


def assert_holds_taiwan(roadcast, agency, start_s, stop_s):
    """Check that the store has exactly the agency's final speeds and counts between two times."""
    rows = [(at_s, *row) for at_s in range(start_s, stop_s, 300) for row in agency.rows_at(at_s)]
    for column, index in (("speed_kmh", 2), ("flow", 3)):
        held = {key: value for key, value in stored(roadcast, column).items() if start_s <= key[0] < stop_s}
        assert held == pytest.approx({row[:2]: row[index] for row in rows}, abs=0.011)
    return len(rows)


def assert_holds_minnesota(roadcast, agency, start_s, stop_s):
    """Check that every interval between two times has all its ten half-minutes, each of them once."""
    rows = {
        (at_s, f"S{n}"): agency.five_minutes(n, at_s)
        for at_s in range(start_s, stop_s, 300)
        for n in agency.stations
    }
    for column, index in (("flow", 0), ("speed_kmh", 1)):
        held = {key: value for key, value in stored(roadcast, column).items() if start_s <= key[0] < stop_s}
        assert held == pytest.approx({key: row[index] for key, row in rows.items()}, abs=0.011)
    return len(rows)


def write_sent_files(agency, folder):
    """Save the files that an agency has sent, in their order, and return the paths of those that hold readings.

    Mayfly's replies are packed by day, as the manual tells a user to, and their archives are returned apart.
    """
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, (path, content) in enumerate(agency.sent):
        name, query = urlsplit(path).path.rpartition("/")[2], dict(parse_qsl(urlsplit(path).query))
        if query:
            (folder / query["date"]).mkdir(exist_ok=True)
            (folder / query["date"] / f"{query['detector']}.{name}.json").write_bytes(content)
        elif name in ("ETag.xml", "metro_config.xml.gz"):
            (folder / name).write_bytes(content)
        else:
            paths.append(folder / f"{number:05}_{name}")
            paths[-1].write_bytes(content)
    days = sorted(path for path in folder.iterdir() if path.is_dir())
    for day in days:
        with tarfile.open(folder / f"mayfly_{day.name}.tar", "w") as archive:
            archive.add(day, day.name)
    return paths, [folder / f"mayfly_{day.name}.tar" for day in days]


def assert_same_forecast(followed, reference, network, files, *init_flags):
    """Check that the newest live cycle equals one from a store that ingested the same files. Return its size."""
    (issued_at,) = followed.column("SELECT max(issued_at) FROM cycles")
    reference.ok("init", network, *init_flags)
    reference.ok("ingest", *files)
    reference.ok("cycle", "--at", issued_at.astimezone(UTC).isoformat(), "--method", "pretrained")
    query = """SELECT detector_id, target_time, speed_kmh, speed_p10_kmh, speed_p90_kmh, congestion_probability
               FROM latest_speed_forecasts ORDER BY 1, 2"""
    rows = followed.sql(query)
    assert rows
    assert rows == reference.sql(query)
    return len(rows)


def at(time_s):
    return datetime.fromtimestamp(time_s, UTC)
