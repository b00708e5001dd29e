"""What the commands that write a report share."""

from collections.abc import Iterable
from pathlib import Path

from dashboard.reports.page import Table
from jobs.cli.terminal import say, say_table
from sections.errors import InputError


def require_apart(out: str | None, report: str | None) -> None:
    if out and report and Path(out).resolve() == Path(report).resolve():
        raise InputError(f"--out and --report are both {out}. Give each a file of its own.")


def say_tables(tables: Iterable[Table]) -> None:
    for table in tables:
        say(f"\n{table.title}")
        if table.rows:
            say_table(table.header, table.rows, [False, *[True] * (len(table.header) - 1)])
    say()
