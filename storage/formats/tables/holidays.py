"""The plain table of holidays."""

import polars as pl

from storage.formats.opening import Source
from storage.formats.parsing.times import keep_dated
from storage.formats.parsing.values import text
from storage.formats.report import Report


def read_holidays(source: Source, report: Report) -> pl.DataFrame:
    """`date` and `name`, which may be null."""
    with source.cells(report) as cells:
        rows = keep_dated(cells.whole("holidays", report), report)
    report.require_usable_rows(source.file.name)
    return rows.select("date", text(rows["name"]))
