"""The time series that the PeMS web site exports for one station."""

import re
from collections.abc import Iterable, Iterator

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.rows import TimeRewriter
from storage.formats.containers.cells import without_blank_rows
from storage.formats.containers.streams import reporting_damage
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import HEADER_WITHIN_ROWS, column_name
from storage.formats.tables.resampling import aggregate_rows

_STEPS_MIN = {"5_minutes": 5, "15_minutes": 15, "hour": 60}
_PERIODS = {*_STEPS_MIN, "day", "week", "month", "quarter", "year"}
_MEASURE = re.compile(
    r"(?:lane_(\d+)_)?(?:(speed_mph)|(occ)(?:upancy)?_pct|flow_veh_(5_minutes|15_minutes|hour))"
)
_STATION_IN_A_NAME = re.compile(r"(?<![0-9])(?:[3-8]|1[0-2])[0-9]{5}(?![0-9])")
"""A station's number is its district's and five more digits."""


def is_report(sample: FileSample) -> bool:
    """Tell whether the file is a time series from the PeMS web site."""
    # Of a workbook, the table reader may have taken the sheet that describes the report.
    return _is_header(sample.columns) or (
        "quantity" in sample.columns and _data_sheet(sample.sheets(HEADER_WITHIN_ROWS)) is not None
    )


def read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    """Stream a report's readings, with its lanes combined."""
    book = list(sample.sheets())
    notes = (cell for sheet in book for row in sheet.head(HEADER_WITHIN_ROWS).rows() for cell in row if cell)
    description = "\n".join(notes)
    data = _data_sheet(book)

    def batches(report: ReadReport) -> Iterator[pl.DataFrame]:
        if data is not None:
            return iter([data])
        return sample.cells.read([name for name in dict.fromkeys(sample.cells.columns) if name], report)

    def times() -> Iterator[pl.DataFrame]:
        return (rows.select("row", time=_period(rows) or "") for rows in batches(ReadReport()))

    rewriter = TimeRewriter(sample.file.name, options, times, usual_order="mdy")
    with reporting_damage(sample.file):
        delimiter = sample.cells.delimiter if data is None else None
        for rows in batches(report):
            readings = _readings(rows, delimiter, sample, description, options, report)
            yield readings.with_columns(rewriter.rewrite(readings, report))


def _period(rows: pl.DataFrame) -> str | None:
    """Return the column of times, which is named for the report's granularity. None if that is above an hour."""
    return next((name for name in _STEPS_MIN if name in rows.columns), None)


def _is_header(names: list[str]) -> bool:
    marked = "lane_points" in names or "pct_observed" in names
    return marked and not _PERIODS.isdisjoint(names) and "detector_id" not in names


def _data_sheet(book: Iterable[pl.DataFrame]) -> pl.DataFrame | None:
    for sheet in book:
        for index, row in enumerate(sheet.head(HEADER_WITHIN_ROWS).rows()):
            if _is_header(names := [column_name(cell) for cell in row]):
                cells = {name: pl.nth(names.index(name)) for name in names if name not in ("", "row")}
                return without_blank_rows(sheet.select(**cells).with_row_index("row", 1).slice(index + 1))
    return None


def _readings(
    rows: pl.DataFrame,
    delimiter: str | None,
    sample: FileSample,
    description: str,
    options: ReadOptions,
    report: ReadReport,
) -> pl.DataFrame:
    period = _period(rows)
    found = [match for name in rows.columns if (match := _MEASURE.fullmatch(name))]
    if period is None or not found:
        raise InputError(
            f"{sample.file.name}: a PeMS report that has no speed, flow or occupancy by the hour or finer. "
            "Export one of these quantities with a granularity of 5 minutes."
        )
    lanes: dict[str | None, dict[str, pl.Series]] = {}
    for match in found:
        values = parse_numbers(rows[match.string], delimiter, thousands=bool(match[4]))
        if match[4]:
            values = values * _STEPS_MIN[period] / _STEPS_MIN[match[4]]
        lanes.setdefault(match[1], {})[match[2] or ("occupancy_pct" if match[3] else "flow")] = values
    measures = {}
    if parts := [rows.select("row", **own) for lane, own in lanes.items() if lane]:
        measures = aggregate_rows(pl.concat(parts, how="diagonal"), ["row"]).drop("row").to_dict()
    measures |= lanes.get(None, {})
    if "flow" in measures and (ramp := re.search(r"(?i)\b(on|off)[ -]?ramp VDS", description)):
        measures["inflow" if ramp[1].lower() == "on" else "outflow"] = measures.pop("flow")
    if "pct_observed" in rows.columns:
        measures["observed_pct"] = parse_numbers(rows["pct_observed"], delimiter)
    return rows.select(
        "row",
        as_text(rows[period]).alias("time"),
        detector_id=pl.lit(options.detector or _station(sample, description, report)),
        step_min=pl.lit(_STEPS_MIN[period]),
        **measures,
    )


def _station(sample: FileSample, description: str, report: ReadReport) -> str:
    for place, found in (
        ("the workbook", re.findall(r"(?:VDS |station_id=)(\d+)", description)),
        ("the file's name", _STATION_IN_A_NAME.findall(sample.name)),
    ):
        if len(set(found)) == 1:
            report.note(f"The station, {found[0]}, was taken from {place}.")
            return str(found[0])
    raise InputError(
        f"{sample.file.name}: a PeMS report that does not name its station. "
        "Pass --detector, or put the station's number in the file's name."
    )
