"""Standard output for results, standard error for progress. Users' text is never read as markup."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from threading import Timer
from typing import TypeVar

from rich import progress
from rich.cells import cell_len
from rich.console import Console

from jobs.cli.arguments import Arguments
from jobs.cli.logs import is_json, start_logging
from jobs.cli.pipes import reader_may_leave
from jobs.runtime.progress import Progress
from jobs.runtime.settings import Settings, load_settings
from jobs.runtime.workspace import Workspace, open_workspace

_Item = TypeVar("_Item")
_LONG_WAIT_S = 10.0


class Bars(Progress):
    """Drawn on a terminal, and gone when the work is done. Elsewhere only a long wait is announced."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)

    def track(self, items: Iterable[_Item], label: str, total: int) -> Iterator[_Item]:
        if not self._console.is_terminal:
            return iter(items)
        return iter(progress.track(items, f"{label:<12}", total=total, console=self._console, transient=True))

    def busy(self, label: str) -> AbstractContextManager[object]:
        if self._console.is_terminal:
            return self._console.status(label)
        return super().busy(label) if is_json() else _announced_if_long(label)


@contextmanager
def _announced_if_long(label: str) -> Iterator[None]:
    timer = Timer(_LONG_WAIT_S, warn, [f"{label} ..."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def settings_for(arguments: Arguments, unattended: bool = False) -> Settings:
    settings = load_settings(vars(arguments))
    start_logging(settings.log_format, unattended)
    return settings


def workspace_for(arguments: Arguments, create: bool = False) -> AbstractContextManager[Workspace]:
    return open_workspace(settings_for(arguments), Bars(), create)


def say(text: str = "") -> None:
    with reader_may_leave(sys.stdout):
        print(_printable(text, sys.stdout.encoding))


def warn(text: str) -> None:
    with reader_may_leave(sys.stdout):
        sys.stdout.flush()
    if is_json():
        logging.getLogger(__name__).warning("%s", text)
    else:
        with reader_may_leave(sys.stderr):
            print(_printable(text, sys.stderr.encoding), file=sys.stderr)


def say_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[bool] | None = None
) -> None:
    """Nothing is cut short or wrapped. `right` marks the columns of numbers."""
    lines = [[cell.replace("\n", "\\n").replace("\t", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        sides = zip(line, gaps, right or [False] * len(header), strict=True)
        say("  ".join(gap + cell if to_right else cell + gap for cell, gap, to_right in sides).rstrip())


def _printable(text: str, encoding: str | None) -> str:
    """Without the control characters that a terminal would obey, or any that it cannot show."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() or char in "\n\u00a0\u3000" else "?" for char in text)
    return text.encode(encoding or "utf-8", "replace").decode(encoding or "utf-8")
