"""The trip records that Citi Bike, Divvy and Bay Wheels publish, in their old schemas and their new one."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.positional_table import compact_heading, sniff_table
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, is_missing, map_distinct
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName
from storage.formats.tables.user_layout import open_plain

_HEADINGS = {
    "started_at": ("startedat", "starttime", "startdate", "01rentaldetailslocalstarttime"),
    "origin": ("startstationid", "fromstationid", "startterminal", "03rentalstartstationid"),
    "destination": ("endstationid", "tostationid", "endterminal", "02rentalendstationid"),
}


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    return "trips" if _own_headings(sample) else None


def _own_headings(sample: FileSample) -> dict[str, str]:
    """Return the file's heading for each plain column, or nothing unless it has them all."""
    for row in sniff_table(sample).top if sample.start else [*sniff_table(sample).top, sample.columns]:
        spelled = {compact_heading(heading): heading for heading in row}
        if "origin" in spelled and "destination" in spelled:
            break
        own = {
            plain: next((spelled[name] for name in names if name in spelled), "")
            for plain, names in _HEADINGS.items()
        }
        if all(own.values()):
            return own
    return {}


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    mapped = replace(options, columns=_own_headings(sample))
    with open_plain(sample.file, mapped, "trips") as cells:
        for rows in cells.read(list(_HEADINGS), report):
            if rows.height:
                yield rows.with_columns(
                    map_distinct(as_text(rows[end]), _station_ids) for end in ("origin", "destination")
                )


def _station_ids(spellings: pl.Series) -> pl.Series:
    """Clean up station ids. Only a lone .0 comes from a float: 5329.10 and 5329.1 are two stations."""
    return spellings.str.replace(r"^([0-9]+)\.0$", "$1").set(is_missing(spellings), None)


BIKESHARE = AgencyFormat("bikeshare", "bike-share trips", _recognise, _read)
