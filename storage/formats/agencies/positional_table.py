"""Reading a table by the positions of its fields, for layouts whose header is absent, repeated or not on top."""

import codecs
import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import polars as pl

from storage.formats.agencies.format import FileSample
from storage.formats.agencies.rows import TimeRewriter
from storage.formats.containers.by_content import open_cells
from storage.formats.containers.cells import without_blank_rows
from storage.formats.containers.delimited import Header
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import column_name

_TOP_LINES, _MAX_FIELDS = 40, 400
_A_DATE = r"^\s*([0-9]{1,4}[-/.][0-9]|[0-9]{5}(\.[0-9]+)?\s*$)"
_THOUSANDS = r"^[1-9][0-9]{0,2}([,.'\u2019\s][0-9]{3})+$"
_CLOCK = (
    r"(?i)(?:^|[ T])(?<h>[0-9]{1,2}):(?<m>[0-5][0-9])(?::(?<s>[0-5][0-9](?:\.[0-9]+)?))?\s*(?<half>[AP]M)?$"
)


@dataclass(frozen=True)
class PositionalTable:
    """A file's first rows, and how to read the rest with fields numbered instead of named."""

    top: list[list[str]]
    """The first rows that are not blank, trimmed, and without empty fields at their ends."""
    delimiter: str
    is_unicode: bool
    sheet: pl.DataFrame | None = None

    def headings(self, fits: Callable[[set[str]], bool]) -> list[str] | None:
        """Return the first row that `fits`, in lower case and without spaces or punctuation."""
        rows = ([compact_heading(field) for field in row] for row in self.top)
        return next((row for row in rows if fits(set(row))), None)

    def rows(self, file: InputFile, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
        """Stream every row that is not blank, headers too: `row`, and fields named "0", "1" and so on."""
        if self.sheet is not None:
            yield self.sheet
            return
        names = [str(index) for index in range(max(map(len, self.top), default=0) + 4)]
        with open_cells(file, options, Header(-1, self.delimiter, names)) as cells:
            yield from (batch for batch in cells.read(names, report) if batch.height)

    def dated_rows(
        self,
        file: InputFile,
        options: ReadOptions,
        report: ReadReport,
        headings: list[str],
        *names: str,
        usual_order: str | None = None,
    ) -> Iterator[pl.DataFrame]:
        """Like `rows`, but put the year first again in the date column (one of `names`) if a spreadsheet rewrote
        it.
        """
        index = next((str(index) for index, name in enumerate(headings) if name in names), "0")
        rewriter = TimeRewriter(file.name, options, partial(self._dates, file, options, index), usual_order)
        for rows in self.rows(file, options, report):
            # A spreadsheet's serial numbers are dates if they are whole, and otherwise times.
            name = "time" if rows[index].str.contains(r"^[0-9]{5}\.0*[1-9]").any() else "date"
            dates = rows.select("row", pl.when(pl.col(index).str.contains(_A_DATE)).then(index).alias(name))
            respelled = rewriter.rewrite(dates, report)
            yield rows.with_columns(respelled.fill_null(rows[index]).alias(index))

    def _dates(self, file: InputFile, options: ReadOptions, column: str) -> Iterator[pl.DataFrame]:
        for rows in self.rows(file, options, ReadReport()):
            yield rows.select("row", time=column).filter(pl.col("time").str.contains(_A_DATE))

    def in_code_page(self, options: ReadOptions, code_page: str) -> ReadOptions:
        """Return `options` with `code_page` as the default encoding, unless the file is Unicode."""
        return options if self.is_unicode else replace(options, encoding=options.encoding or code_page)


@lru_cache(maxsize=1)
def sniff_table(sample: FileSample) -> PositionalTable:
    """Split a sample's first rows into fields.

    Text that is not Unicode is read as CP949, which is safe because all headings but Korea's are ASCII.
    """
    lines, is_unicode = sample.lines, True
    if not sample.start:
        return _from_workbook(sample)
    if not sample.start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            codecs.getincrementaldecoder("utf-8")().decode(sample.start)
        except UnicodeDecodeError:
            lines, is_unicode = sample.start.decode("cp949", "replace").splitlines()[:_TOP_LINES], False
    delimiter = max("\t|;,", key=lambda each: sum(len(_fields(line, each)) for line in lines[:12]))
    return PositionalTable(
        [row for line in lines if (row := _fields(line, delimiter))], delimiter, is_unicode
    )


def compact_heading(heading: str) -> str:
    """Return a heading in lower case, without spaces or punctuation."""
    return column_name(heading).replace("_", "")


def field(headings: list[str], *names: str) -> pl.Expr:
    """Select the trimmed field under the first of `names` that is in `headings`. Null where it is empty or absent."""
    index = next((headings.index(name) for name in names if name in headings), None)
    if index is None:
        return pl.lit(None, pl.String)
    return pl.col(str(index)).str.strip_chars().replace("", None)


def strip_thousands(counts: pl.Expr) -> pl.Expr:
    """Remove thousands separators from counts.

    Vehicle counts are whole, so a mark before three digits can be nothing else.
    """
    return pl.when(counts.str.contains(_THOUSANDS)).then(counts.str.replace_all(r"\D", "")).otherwise(counts)


def _is_heading(headings: list[str], *names: str) -> pl.Expr:
    spelled = field(headings, *names).str.to_lowercase().str.replace_all(r"[\W_]", "")
    return spelled.is_in(names).fill_null(False)


def below_header(batches: Iterator[pl.DataFrame], headings: list[str], *names: str) -> Iterator[pl.DataFrame]:
    """Drop the titles, the header (which has one of `names`), and its repeats in files that were joined."""
    header, found = _is_heading(headings, *names), False
    for rows in batches:
        if not found:
            rows = rows.filter(header.cum_sum() > 0)
            found = rows.height > 0
        if (rows := rows.filter(~header)).height:
            yield rows


def minute_of_day(clock: pl.Expr) -> pl.Expr:
    """Parse a time of day such as 0:14, 00:14:59 or 12:14 AM, even after a date that a spreadsheet put before it."""
    parts = clock.str.extract_groups(_CLOCK).struct
    hour, half = parts["h"].cast(pl.Int64), parts["half"].str.to_uppercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "PM"))
    rounds_up = (parts["s"].cast(pl.Float64) > 59.5).fill_null(False)
    return hour * 60 + parts["m"].cast(pl.Int64) + rounds_up


def timestamp_text(date: pl.Expr, minute: pl.Expr, clock: pl.Expr) -> pl.Expr:
    """Join a date and a minute of the day as text.

    A null minute gives unreadable text, so that the row is reported.
    """
    day = date.str.replace(r"(?i)[ T](00?:00(:00(\.0+)?)?|12:00(:00)? AM)$", "")
    hour, rest = (part.cast(pl.String).str.zfill(2) for part in (minute // 60, minute % 60))
    return pl.coalesce(day + " " + hour + ":" + rest, day.fill_null("") + " at " + clock.fill_null("?"))


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return _trimmed(fields[:_MAX_FIELDS])


def _trimmed(fields: list[str]) -> list[str]:
    fields = [each.strip() for each in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _from_workbook(sample: FileSample) -> PositionalTable:
    """Take the table from a workbook's first sheet."""
    sheet = None if "detector_id" in sample.columns else next(sample.sheets(), None)
    if sheet is None:
        return PositionalTable([], ",", True)
    sheet.columns = [str(index) for index in range(sheet.width)]
    sheet = without_blank_rows(sheet.with_row_index("row", 1))
    top = [_trimmed([cell or "" for cell in row[1:]]) for row in sheet.head(_TOP_LINES).rows()]
    return PositionalTable(top, ",", True, sheet)
