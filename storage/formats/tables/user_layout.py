"""A user's own file: which plain table it holds, and its cells in that table's layout and conventions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import PurePath

import polars as pl

from sections.errors import InputError
from sections.wording import printable
from storage.formats.containers.by_content import open_cells
from storage.formats.containers.cells import Cells, CleanRules, column_at
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.conventions import Conventions
from storage.formats.parsing.dates import NO_DATE, looks_like_a_time
from storage.formats.parsing.values import as_text, map_distinct
from storage.formats.report import ReadReport
from storage.formats.tables.columns import (
    COUNTS,
    KNOWN,
    MEASURED,
    NEEDED,
    TableName,
    column_name,
    complete_tables,
    parse_column_mapping,
    table_columns,
)
from storage.formats.tables.wide_layout import WideCells, is_wide, measure_in_name, time_columns

_CLOCK = rf"(?i)^\s*{NO_DATE}" r"((?:\p{L}{2} ?)?[0-9]{1,2}(?:[:h][0-9]{2}|\.[0-9]{2}\s*$| ?[ap]m).*)$"
_COLUMNS_LOOKED_AT = 20
_MIDNIGHT = r"[ T]0?0:00(?::00(?:\.0+)?)?$"


class PlainCells(Cells):
    """A user's table in the plain layout: long, with unambiguous dates and numbers, and `date` joined to `time`."""

    def __init__(self, cells: Cells, file: InputFile, options: ReadOptions, table: TableName) -> None:
        if table == "readings" and is_wide(cells, options):
            cells = WideCells(cells, file, options)
        elif table == "readings" and options.detector and is_of_one_detector(cells):
            cells = _OneDetectorCells(cells, options.detector)
        self._cells, self._conventions = cells, Conventions(cells, options)
        super().__init__(cells.file_name, cells.columns, delimiter=cells.delimiter, headings=cells.headings)

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        has_date_column = "time" in wanted and "date" in self.columns
        names = [*wanted, "date"] if has_date_column and "date" not in wanted else wanted
        # Where 1.000 may mean a thousand, counts must stay text until the decimal mark is settled.
        if clean and self._conventions.point_may_group:
            clean = replace(clean, highest={k: v for k, v in clean.highest.items() if k not in COUNTS})
        for batch in self._cells.read(names, report, clean):
            rows = self._conventions.disambiguate(batch, report)
            yield rows.with_columns(_with_date(rows)).select("row", *wanted) if has_date_column else rows


def is_of_one_detector(cells: Cells) -> bool:
    """Tell whether a table has times and measures, but no column of detectors."""
    measured = not set(MEASURED).isdisjoint(cells.columns)
    return measured and "detector_id" not in cells.columns and bool(time_columns(cells))


class _OneDetectorCells(Cells):
    """A table of one detector's readings, with the column `detector_id` added. Its times may have any heading."""

    def __init__(self, cells: Cells, detector_id: str) -> None:
        self._cells, self._detector_id = cells, detector_id
        times = {index: name for name, index in time_columns(cells).items()}
        columns = [times.get(index, name) for index, name in enumerate(cells.columns)]
        super().__init__(
            cells.file_name, [*columns, "detector_id"], delimiter=cells.delimiter, headings=cells.headings
        )

    def read(
        self, wanted: list[str], report: ReadReport, clean: CleanRules | None = None
    ) -> Iterator[pl.DataFrame]:
        places = {column_at(self.columns.index(name)): name for name in wanted if name != "detector_id"}
        for rows in self._cells.read(list(places), report):
            yield (
                rows.rename(places).with_columns(detector_id=pl.lit(self._detector_id)).select("row", *wanted)
            )


@contextmanager
def open_plain(file: InputFile, options: ReadOptions, table: TableName) -> Iterator[Cells]:
    """Yield a file as `PlainCells`, for a caller that already knows which table the file holds."""
    with open_cells(file, options) as cells:
        yield PlainCells(cells, file, options, table)


def require_headings(files: Sequence[InputFile], options: ReadOptions) -> None:
    """Raise `InputError` if a heading given to `--columns` is in none of the files."""
    absent = {column_name(own): own for own in parse_column_mapping(options.columns).values()}
    listed = None
    for file in files:
        if not absent:
            return
        with suppress(InputError), open_cells(file, options) as cells:  # reading it will tell what is wrong
            listed = f"{file.name} has: {', '.join(heading.strip()[:40] for heading in cells.headings[:20])}"
            for heading in cells.headings:
                absent.pop(column_name(heading), None)
    if absent and listed:
        raise InputError(f'--columns: no file has the heading "{next(iter(absent.values()))}". {listed}.')


def _with_date(rows: pl.DataFrame) -> pl.Series:
    """Return `time`, with the row's `date` put in front wherever it is only a time of day."""
    times = rows["time"]
    if times.dtype != pl.String:
        return times
    days = map_distinct(rows["date"].cast(pl.String), lambda each: as_text(each).str.replace(_MIDNIGHT, ""))
    return (days + " " + map_distinct(times, _times_of_day)).fill_null(times).alias("time")


def _times_of_day(spellings: pl.Series) -> pl.Series:
    clocks = spellings.str.extract(_CLOCK)
    # Beside shorter numbers, 1000 might be minutes or seconds.
    if spellings.str.contains(r"^\s*(?:[0-9]{1,3}|[0-9]{5})\s*$").any():
        return clocks
    return clocks.fill_null(spellings.str.extract(r"^\s*([0-9]{4}|[0-9]{6})\s*$"))


def recognise_plain_table(cells: Cells, file: InputFile, options: ReadOptions) -> TableName:
    """Tell which plain table a file holds, by its columns.

    Failing that, go by the file's name or the nearest match, so that the reader can say what is missing.
    """
    columns, named = set(cells.columns), _table_in_name(file)
    complete = complete_tables(columns)
    # A date alone is weak evidence: any table might have one.
    if (
        "holidays" in complete
        and named != "holidays"
        and (named or columns - table_columns("holidays") - {""})
    ):
        complete.remove("holidays")
    if "closures" in complete and set(complete) <= {"closures", "incidents"}:
        return _closures_or_incidents(columns, named)
    if complete:
        return named if named in complete else complete[0]
    require_header(cells)
    is_other = named is not None and named != "readings" and named.removesuffix("s") in file.stem
    if (not is_other or measure_in_name(file)) and is_wide(cells, options):
        return "readings"
    if options.detector and is_of_one_detector(cells):
        return "readings"
    if not is_other and _is_wide_without_times(cells, options):
        raise InputError(
            f"{file.name}: looks like a wide table, a column for each detector, but has no column of times. "
            "Put each row's time in the first column, and pass --measure, such as --measure speed_mph."
        )
    if named:
        return named
    likeliest = max(NEEDED, key=lambda table: _groups_met(table, columns))
    if _groups_met(likeliest, columns) >= 2:
        return likeliest
    raise InputError(
        f"{file.name}, header: the columns ({cells.column_list}) are those of no known table. "
        "Readings need time, detector_id and a measure such as speed_kmh (--columns maps your own headings, "
        "and --detector names a file's only detector); "
        f"name any other file for its table: {', '.join(table for table in NEEDED if table != 'readings')}."
    )


def _closures_or_incidents(columns: set[str], named: TableName | None) -> TableName:
    """Tell which of the two a table with `starts_at` holds: by the columns that only one has, or by its name."""
    closures, incidents = table_columns("closures"), table_columns("incidents")
    if "time" in columns and named in ("closures", "incidents"):
        return named
    if columns & (closures - incidents - {"starts_at"}):
        return "closures"
    if named != "closures" and (named == "incidents" or columns & (incidents - closures)):
        return "incidents"
    return "closures"


def require_header(cells: Cells) -> None:
    """Raise `InputError` if the table's first row is data: it has a time where the rows below have theirs."""
    if KNOWN.intersection(cells.columns):
        return
    for index, heading in enumerate(cells.headings[:_COLUMNS_LOOKED_AT]):
        if (
            looks_like_a_time(heading)
            and (below := cells.head(index))
            and all(map(looks_like_a_time, below[:3]))
        ):
            raise InputError(
                f'{cells.file_name}: no header, since its first row, with "{printable(heading)}", is data. '
                "Add a row of headings above it, such as time,detector_id,speed_kmh."
            )


def _is_wide_without_times(cells: Cells, options: ReadOptions) -> bool:
    if KNOWN.intersection(cells.columns) or time_columns(cells):
        return False
    names = [name for name in cells.columns if name]
    return bool(options.measure) or (len(names) > 1 and all(name[0].isdecimal() for name in names))


def _groups_met(table: TableName, columns: set[str]) -> int:
    return sum(not columns.isdisjoint(group) for group in NEEDED[table])


def _table_in_name(file: InputFile) -> TableName | None:
    names = file.stem, PurePath(file.name).parent.name.lower()
    return next((table for name in names for table in NEEDED if table.removesuffix("s") in name), None)
