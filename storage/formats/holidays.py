"""The plain table of holidays."""

import polars as pl

from storage.formats.containers import open_cells
from storage.formats.files import InputFile
from storage.formats.report import Report
from storage.formats.times import keep_dated
from storage.formats.values import text


def read_holidays(file: InputFile, report: Report) -> pl.DataFrame:
    """`date` and `name`, which may be null."""
    with open_cells(file) as cells:
        rows = keep_dated(cells.whole("holidays", report), report)
    report.require_usable_rows(file.name)
    return rows.select("date", text(rows["name"]))
