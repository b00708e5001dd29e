import io
import sys
import time

import pytest

from jobs.cli import heartbeat
from tests.faults.processes import until


@pytest.fixture
def beat(monkeypatch):
    for name in ("_QUIET_ON_TERMINAL_S", "_QUIET_IN_LOG_S", "_TICK_S"):
        monkeypatch.setattr(heartbeat, name, 0.01)
    monkeypatch.setattr(heartbeat, "is_json_logging", lambda: False)
    return heartbeat.Heartbeat()


def test_a_terminal_shows_the_time_so_far_and_is_left_clear_for_whatever_prints(beat, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: True)
    monkeypatch.setattr(sys, "stderr", screen)
    with beat.running():
        until(lambda: " s so far\r" in screen.getvalue())
        with beat.paused():
            *_, shown, blank, _ = (before := screen.getvalue()).split("\r")
            assert (shown[:9], blank) == ("Working: ", " " * len(shown))
            time.sleep(0.1)
            assert screen.getvalue() == before
        until(lambda: screen.getvalue() != before)
    assert screen.getvalue().split("\r")[-2].isspace()


def test_a_log_gets_lines_until_the_command_turns_out_to_be_a_server(beat, monkeypatch):
    said = []
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr(heartbeat.log, "info", lambda _, text, extra: said.append(text))
    with beat.running():
        until(lambda: len(said) > 1)
        beat.stop()
        count = len(said)
        time.sleep(0.1)
    assert (said[0][:9], len(said), sys.stderr.getvalue()) == ("Working: ", count, "")
