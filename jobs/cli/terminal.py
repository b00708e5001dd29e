"""Printing: results on standard output; warnings and progress on standard error.

Text that came from a user is never read as markup. Rich is imported where it is used, as `--help` loads this module.
"""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, TextIO

from jobs.cli.heartbeat import heartbeat
from jobs.cli.logs import is_json_logging
from jobs.runtime.progress import Progress, Work

if TYPE_CHECKING:
    from rich.table import Table as Grid

    from dashboard.reports.frame import Table

_BAR_WIDTH = 24


def say(text: str = "") -> None:
    """Print a result on standard output."""
    with heartbeat.paused(), ignore_broken_pipe(sys.stdout):
        print(_printable(text, sys.stdout.encoding))


def warn(text: str) -> None:
    """Print a warning on standard error, or log it if the log is JSON."""
    with ignore_broken_pipe(sys.stdout):
        sys.stdout.flush()
    if is_json_logging():
        logging.getLogger(__name__).warning("%s", text)
    else:
        with heartbeat.paused(), ignore_broken_pipe(sys.stderr):
            print(_printable(text, sys.stderr.encoding), file=sys.stderr)


def is_interactive() -> bool:
    """Return whether a person can be asked: standard input and standard error are both a terminal."""
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stderr))


def confirm(question: str) -> bool:
    """Ask a question on standard error, and return whether the answer is yes. No answer means no."""
    with ignore_broken_pipe(sys.stdout):
        sys.stdout.flush()
    with heartbeat.paused():
        print(_printable(f"{question} [y/N] ", sys.stderr.encoding), end="", file=sys.stderr, flush=True)
        answer = "" if sys.stdin is None else sys.stdin.readline()
    if not answer.endswith("\n"):
        print(file=sys.stderr)
    return answer.strip().lower() in ("y", "yes")


def say_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[bool] | None = None
) -> None:
    """Print a table, with no cell cut short or wrapped. `right` marks the columns to align right."""
    from rich.cells import cell_len

    lines = [[cell.replace("\n", "\\n").replace("\t", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        sides = zip(line, gaps, right or [False] * len(header), strict=True)
        say("  ".join(gap + cell if to_right else cell + gap for cell, gap, to_right in sides).rstrip())


def say_tables(tables: Iterable[Table]) -> None:
    """Print a report's tables under their titles. All columns but the first are aligned right."""
    for table in tables:
        say(f"\n{table.title}")
        if table.rows:
            say_table(table.header, table.rows, [False, *[True] * (len(table.header) - 1)])
    say()


@contextmanager
def ignore_broken_pipe(stream: TextIO) -> Iterator[None]:
    """End the block quietly if the stream's reader, such as `head`, has left. Later output is dropped."""
    try:
        yield
    except BrokenPipeError:
        with Path(os.devnull).open("wb") as devnull:
            os.dup2(devnull.fileno(), stream.fileno())


class ProgressBars(Progress):
    """Progress bars that vanish when the work is done. Off a terminal, long work is logged."""

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console = Console(stderr=True)
        self._showing = ExitStack()

    def _start_showing(self, idle: Event) -> None:
        from rich.live import Live

        if not self._console.is_terminal or is_json_logging():
            super()._start_showing(idle)
            return
        self._showing.enter_context(heartbeat.paused())
        self._showing.enter_context(
            Live(console=self._console, transient=True, redirect_stdout=False, get_renderable=self._draw)
        )

    def _stop_showing(self) -> None:
        self._showing.close()

    def _log(self, work: Work) -> None:
        with heartbeat.paused():
            super()._log(work)

    def _draw(self) -> Grid:
        from rich.progress_bar import ProgressBar
        from rich.table import Table as Grid
        from rich.text import Text

        grid = Grid.grid(padding=(0, 1))
        for work in self.current():
            words = _printable(work.describe(time.monotonic()), self._console.encoding)
            grid.add_row(ProgressBar(work.total, work.done, _BAR_WIDTH), Text(words))
        return grid


def _printable(text: str, encoding: str | None) -> str:
    """Put "?" for each control character that a terminal would obey, and each that it cannot show."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() or char in "\n\u00a0\u3000" else "?" for char in text)
    return text.encode(encoding or "utf-8", "replace").decode(encoding or "utf-8")
