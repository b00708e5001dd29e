"""Which plain table a file holds."""

from pathlib import PurePath

from sections.errors import InputError
from storage.formats.containers.by_content import open_cells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.tables.columns import NEEDED, TableName, columns_of, complete_tables
from storage.formats.tables.wide_layout import is_wide, measure_in_name


def plain_table_of(file: InputFile, options: ReadOptions) -> TableName:
    """By its columns; failing that by its name or likeness, so that the reader can say what is missing."""
    with open_cells(file, options) as cells:
        columns, named = set(cells.columns), _named(file)
        complete = complete_tables(columns)
        # A date alone is weak evidence: any table might have one.
        if (
            "holidays" in complete
            and named != "holidays"
            and (named or columns - columns_of("holidays") - {""})
        ):
            complete.remove("holidays")
        if complete:
            return named if named in complete else complete[0]
        is_other = named is not None and named != "readings" and named.removesuffix("s") in file.stem
        if (not is_other or measure_in_name(file)) and is_wide(cells, options):
            return "readings"
    if named:
        return named
    likeliest = max(NEEDED, key=lambda table: _groups_met(table, columns))
    if _groups_met(likeliest, columns) >= 2:
        return likeliest
    raise InputError(
        f"{file.name}, header: the columns ({cells.listed}) are those of no known table. "
        "Readings need time, detector_id and a measure such as speed_kmh (--columns maps your own headings); "
        f"name any other file for its table: {', '.join(table for table in NEEDED if table != 'readings')}."
    )


def _groups_met(table: TableName, columns: set[str]) -> int:
    return sum(not columns.isdisjoint(group) for group in NEEDED[table])


def _named(file: InputFile) -> TableName | None:
    names = file.stem, PurePath(file.name).parent.name.lower()
    return next((table for name in names for table in NEEDED if table.removesuffix("s") in name), None)
