"""A report's tables, on the terminal."""

from collections.abc import Iterable

from dashboard.reports.frame import Table
from jobs.cli.terminal import say, say_table


def say_tables(tables: Iterable[Table]) -> None:
    for table in tables:
        say(f"\n{table.title}")
        if table.rows:
            say_table(table.header, table.rows, [False, *[True] * (len(table.header) - 1)])
    say()
