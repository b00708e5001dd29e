"""The trip records that Citi Bike, Divvy and Bay Wheels publish, in their old schemas and their new one."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.positional_table import grid_of, squeezed
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import is_missing, respelled, text
from storage.formats.report import Report
from storage.formats.tables.columns import TableName
from storage.formats.tables.user_layout import open_plain

_HEADINGS = {
    "started_at": ("startedat", "starttime", "startdate", "01rentaldetailslocalstarttime"),
    "origin": ("startstationid", "fromstationid", "startterminal", "03rentalstartstationid"),
    "destination": ("endstationid", "tostationid", "endterminal", "02rentalendstationid"),
}


def _recognise(sample: Sample, named: bool) -> TableName | None:
    return "trips" if _own_headings(sample) else None


def _own_headings(sample: Sample) -> dict[str, str]:
    """The file's heading for each plain column; empty unless it has them all."""
    for row in grid_of(sample).top if sample.start else [*grid_of(sample).top, sample.columns]:
        spelled = {squeezed(heading): heading for heading in row}
        if "origin" in spelled and "destination" in spelled:
            break
        own = {
            plain: next((spelled[name] for name in names if name in spelled), "")
            for plain, names in _HEADINGS.items()
        }
        if all(own.values()):
            return own
    return {}


def _read(sample: Sample, options: ReadOptions, report: Report) -> Iterator[pl.DataFrame]:
    mapped = replace(options, columns=_own_headings(sample))
    with open_plain(sample.file, mapped, "trips") as cells:
        for rows in cells.read(list(_HEADINGS), report):
            if rows.height:
                yield rows.with_columns(respelled(text(rows[end]), _ids) for end in ("origin", "destination"))


def _ids(spellings: pl.Series) -> pl.Series:
    """Only a lone .0 is a float's doing: 5329.10 and 5329.1 are two stations."""
    return spellings.str.replace(r"^([0-9]+)\.0$", "$1").set(is_missing(spellings), None)


BIKESHARE = Format("bikeshare", "bike-share trips", _recognise, _read)
