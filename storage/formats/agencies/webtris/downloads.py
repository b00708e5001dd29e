"""The CSV files that the WebTRIS site gives, in their current layout and their legacy one."""

import re
from collections.abc import Iterator
from pathlib import PurePath

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.positional_table import (
    PositionalTable,
    compact_heading,
    field,
    minute_of_day,
    strip_thousands,
    timestamp_text,
)
from storage.formats.agencies.webtris.sites import Site, parse_site
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import parse_numbers
from storage.formats.report import ReadReport

STEP_MIN = 15
_FLOW = "totalcarriagewayflow"
_LEGACY = ["localdate", "localtime", "daytypeid", _FLOW, "", "", "", "", "speedvalue"]
_CURRENT = [*_LEGACY, "qualityindex", "networklinkid", "ntismodelversion"]
_SITE_HEADINGS = ("midasid", "tmuid", "tameid", "legacyid")
_DATE_AND_TIME = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?: 00:00:00)?\|(?:\S+ )?\d\d?:\d\d(?::\d\d)?(?: [AP]M)?"
_CURRENT_ROW = re.compile(_DATE_AND_TIME + r"\|\d\d?(?:\|[\d.,]*){6}\|\d\d?\|\d{9}\|\d+")
_LEGACY_ROW = re.compile(_DATE_AND_TIME + r"\|\d\d?(?:\|[\d.,]*){6}")


def download_headings(grid: PositionalTable, named: bool) -> list[str] | None:
    """Return a download's headings, or those that its shape implies. None if the file is no download."""
    own = grid.headings(
        lambda names: {"localdate", "localtime"} <= names and bool({_FLOW, "speedvalue"} & names)
    )
    if own or not grid.top:
        return own
    lines = ["|".join(row) for row in grid.top]
    if 2 * sum(bool(_CURRENT_ROW.fullmatch(line)) for line in lines) > len(lines):
        return _CURRENT
    return _LEGACY if named and any(map(_LEGACY_ROW.fullmatch, lines)) else None


def quarter_hour_start(date: pl.Expr, clock: pl.Expr) -> pl.Expr:
    """Return the start of the quarter hour that holds each time, whether that is stamped at its start, end or
    between.
    """
    return timestamp_text(date, minute_of_day(clock) // STEP_MIN * STEP_MIN, clock)


def names_its_site(grid: PositionalTable) -> bool:
    """Tell whether a download begins with the lines that describe its site."""
    cells = (cell for row in grid.top for cell in row)
    return any("GPS Ref" in cell or compact_heading(cell) in _SITE_HEADINGS for cell in cells)


class Download:
    """A downloaded CSV file: site lines, a header and readings, once or several times over."""

    def __init__(
        self, file: InputFile, options: ReadOptions, report: ReadReport, grid: PositionalTable
    ) -> None:
        self._file, self._options, self._report, self._grid = file, options, report, grid
        self._headings = download_headings(grid, True) or _CURRENT
        self._in_titles = self._headings not in (_CURRENT, _LEGACY)
        # Legacy files put the day first. In others only a spreadsheet does, whose order is not known.
        self._usual_order = None if "qualityindex" in self._headings else "dmy"
        self._site_follows = False
        self.sites: list[Site] = []

    def readings(self) -> Iterator[pl.DataFrame]:
        """Stream the file as the plain table of readings."""
        for rows in self.with_sites():
            if rows.is_empty():
                continue
            # The index counts the minutes that were measured, and passes 15 when the clocks go back.
            minutes = parse_numbers(
                rows.with_columns(index=self._field("qualityindex"))["index"], None
            ).fill_nan(None)
            yield rows.select(
                "row",
                time=quarter_hour_start(self._field("localdate"), self._field("localtime")),
                detector_id=self._detector(rows),
                speed_kmh=self._field("speedvalue"),
                flow=strip_thousands(self._field(_FLOW)),
                observed_pct=pl.lit(minutes).clip(0, STEP_MIN) * 100 / STEP_MIN,
                step_min=STEP_MIN,
            )

    def with_sites(self) -> Iterator[pl.DataFrame]:
        """Stream the rows of readings, each with the `site` last named above it, and collect the sites in `sites`."""
        is_reading = minute_of_day(self._field("localtime")).is_not_null()
        for rows in self._grid.dated_rows(
            self._file,
            self._options,
            self._report,
            self._headings,
            "localdate",
            usual_order=self._usual_order,
        ):
            before = self.sites[-1].detector_id if self.sites else None
            named, preamble = {}, []
            for row, *fields in rows.filter(~is_reading).iter_rows():
                count = len(self.sites)
                if self._is_preamble([each.strip() for each in fields if each and each.strip()]):
                    preamble.append(row)
                if len(self.sites) > count:
                    named[row] = self.sites[-1].detector_id
            site = pl.col("row").replace_strict(named, default=None, return_dtype=pl.String)
            rows = rows.with_columns(site=site.forward_fill().fill_null(pl.lit(before, pl.String)))
            yield rows.filter(~pl.col("row").is_in(preamble))

    def _is_preamble(self, fields: list[str]) -> bool:
        names = [compact_heading(each) for each in fields]
        site_follows, self._site_follows = self._site_follows, any(name in _SITE_HEADINGS for name in names)
        if "localdate" in names:
            if self._headings not in (_CURRENT, _LEGACY) and names[:9] != [*filter(None, self._headings)][:9]:
                raise InputError(
                    f"{self._file.name}: its headers differ. Keep each download in its own file."
                )
            self._in_titles = False
            return True
        if fields and not self._site_follows and (site_follows or any("GPS Ref" in each for each in fields)):
            words = [each for each in fields if not re.fullmatch(r"[0-9A-F]{32}|\d{8}", each)]
            self.sites.append(parse_site("; ".join(words), fields[0]))
            return True
        return self._site_follows or self._in_titles

    def _field(self, name: str) -> pl.Expr:
        return field(self._headings, name)

    def _detector(self, rows: pl.DataFrame) -> pl.Expr:
        if not rows["site"].has_nulls():
            return pl.col("site")
        if self._options.detector:
            return pl.col("site").fill_null(pl.lit(self._options.detector))
        link = self._field("networklinkid").forward_fill().backward_fill()
        used = link.fill_null(pl.lit(PurePath(self._file.name).name.partition(".")[0]))
        source = "network link" if "networklinkid" in self._headings else "name"
        self._report.note(
            f'The file names no site, so its {source} "{rows.select(used)[0, 0]}" is the detector. '
            "Pass --detector to give another."
        )
        return pl.col("site").fill_null(used)
