import io
import sys
from queue import Queue

from jobs.cli import terminal
from jobs.runtime import progress
from tests.faults.processes import until


def test_off_a_terminal_only_long_work_is_logged_and_it_is_logged_again_and_again(monkeypatch):
    said, bars = Queue(), terminal.ProgressBars()
    monkeypatch.setattr(progress.log, "info", lambda _, text, extra: said.put(text))
    assert list(bars.track("ab", "Quick", 2)) == ["a", "b"]
    assert said.empty()

    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0.01)
    with bars.busy("Daily"):
        assert said.get(timeout=30).startswith("Daily: ")
        with bars.busy("Training") as work:
            work.report(1, 4)
            until(lambda: said.get(timeout=30).startswith("Training: 25%, about "))


def test_a_terminal_shows_the_share_and_the_time_left_and_keeps_a_label_as_text(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: True)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.ProgressBars().busy("[bold]Training") as work:
        work.report(3, 4)
        until(lambda: "[bold]Training: 75%, about " in screen.getvalue())
