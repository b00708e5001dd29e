"""US probe speeds as RITIS exports them: readings, and the table that identifies their segments."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.npmrds.roads import Segment, lay_out
from storage.formats.agencies.rows import TimeRewriter, keep_agency_rows, read_site_list
from storage.formats.containers.by_content import open_cells
from storage.formats.containers.cells import Cells
from storage.formats.containers.streams import reporting_damage
from storage.formats.files import InputFile, files_near, find_files
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, is_missing, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_CODES = ("tmc_code", "tmc")
_TIME = "measurement_tstamp"
_MEASURES = {
    "speed": "speed_mph",
    "travel_time_seconds": "travel_time_s",
    "travel_time_minutes": "travel_time_s",
}
_TEXTS = ("tmc", "road", "direction", "intersection", "tmclinear", "timezone_name", "active_start_date")
_PLACES = ("start_latitude", "start_longitude", "end_latitude", "end_longitude")
_NUMBERS = ("miles", "road_order", *_PLACES)
_TABLE_NAME = "tmc_identification"
_STAMPS_FOR_A_STEP = 200


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    columns = set(sample.columns)
    if columns.isdisjoint(_CODES) or "detector_id" in columns:
        return None
    if _TIME in columns:
        return "readings"
    return "detectors" if columns >= {"road", "direction", "miles"} else None


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    if _recognise(sample, True) == "detectors":
        yield _detectors([file], options, report)
        return
    cells = sample.cells
    rewriter = TimeRewriter(file.name, options, partial(_times, cells))
    with reporting_damage(file):
        step_min = options.step_min or _step_min(cells, rewriter, report)
    zones = _segment_timezones(file, options)
    with reporting_damage(file):
        code = next(name for name in _CODES if name in cells.columns)
        sources = {plain: name for name, plain in reversed(_MEASURES.items()) if name in cells.columns}
        if not sources:
            raise InputError(
                f"{file.name}, header: no speed or travel time; reference and average speeds are not "
                "measurements. Export it again with Speed or Travel time."
            )
        for rows in cells.read([code, _TIME, *sources.values()], report):
            measures = {plain: rows[name] for plain, name in sources.items()}
            if sources.get("travel_time_s") == "travel_time_minutes":
                measures["travel_time_s"] = parse_numbers(rows["travel_time_minutes"], cells.delimiter) * 60
            rows = rows.select("row", time=_TIME, detector_id=as_text(rows[code]), **measures)
            rows = rows.with_columns(rewriter.rewrite(rows, report))
            if step_min:
                rows = rows.with_columns(step_min=pl.lit(step_min, pl.Float64))
            if rows.height:
                yield _with_zones(rows, zones, file, options)


def _times(cells: Cells) -> Generator[pl.DataFrame, None, None]:
    yield from (rows.rename({_TIME: "time"}) for rows in cells.read([_TIME], ReadReport()))


def _step_min(cells: Cells, rewriter: TimeRewriter, report: ReadReport) -> int | None:
    """Infer the step as the longest that all timestamps fit, since the gaps between one segment's rows say nothing."""
    stamps: set[str] = set()
    with closing(_times(cells)) as batches:
        for rows in batches:
            distinct = rows.unique("time", maintain_order=True).head(10_000)
            stamps.update(as_text(rewriter.rewrite(distinct, report)).drop_nulls())
            if len(stamps) >= _STAMPS_FOR_A_STEP:
                break
    clock = pl.Series(list(stamps), dtype=pl.String).str.extract_groups(r"(\d\d?):(\d\d)").struct.unnest()
    hours, minutes = clock.drop_nulls().cast(pl.Int64)
    if len(hours) > 2 and not (hours + minutes).sum():
        raise InputError(
            f"{cells.file_name}: holds averages of whole days. Export it again, averaged to 5 minutes."
        )
    # A stray stamp in a long file is no sign of a finer step.
    fitting = [step for step in (60, 30, 15, 10, 5) if (minutes % step > 0).sum() <= len(minutes) // 50]
    step_min = fitting[0] if fitting else 1
    if step_min > 5 and len(minutes) < 3:
        return None
    report.note(f"By its stamps, the step is {step_min} min.")
    return step_min


def _segment_timezones(file: InputFile, options: ReadOptions) -> dict[str, str]:
    near = files_near(file, lambda name: _TABLE_NAME in name.lower())
    tables = find_files([options.sites]) if options.sites else next(filter(None, near), [])
    zones: dict[str, str] = {}
    for table in tables:
        if _recognise(FileSample(table, options), True) == "detectors":
            rows = _segments(table, options, ReadReport())
            zones.update(rows.select("tmc", "timezone_name").drop_nulls().iter_rows())
        elif options.sites == table.name:
            raise InputError(
                f"--sites: {table.name} is not a table of segments. Give TMC_Identification.csv."
            )
    return zones


def _with_zones(
    rows: pl.DataFrame, zones: dict[str, str], file: InputFile, options: ReadOptions
) -> pl.DataFrame:
    known = set(zones.values())
    others = known.pop() if len(known) == 1 else options.timezone
    codes = rows["detector_id"]
    rows = rows.with_columns(timezone=codes.replace_strict(zones, default=others, return_dtype=pl.String))
    local = ~as_text(rows.filter(pl.col("timezone").is_null())["time"]).str.contains(r":\d\d.*[-+Z]")
    if local.any():
        raise InputError(
            f"{file.name}: its times are local, and the zone of a segment is not known. "
            "Put TMC_Identification.csv beside it, or pass --sites or --timezone."
        )
    return rows


def _network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    tables = [file for file in files if _recognise(FileSample(file, options), True) == "detectors"]
    return _detectors(tables, options, report) if tables else None


def _segments(file: InputFile, options: ReadOptions, report: ReadReport) -> pl.DataFrame:
    with open_cells(file, options) as cells:
        rows = read_site_list(cells, (*_TEXTS, *_NUMBERS, "tmc_code"), report).with_columns(
            tmc=pl.coalesce(_CODES)
        )
    return rows.select(
        "row",
        *(as_text(rows[name]).set(is_missing(rows[name]), None) for name in _TEXTS),
        *(parse_numbers(rows[name], cells.delimiter) for name in _NUMBERS),
    ).with_columns(pl.when(pl.col(name).is_finite()).then(name) for name in _NUMBERS)


def _detectors(tables: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame:
    listed = pl.concat(_segments(file, options, report) for file in tables)
    usable = listed["tmc"].is_not_null() & (listed["miles"] > 0)
    rows = keep_agency_rows(listed, usable, report, "segment without a code or length", "tmc")
    if rows.is_empty():
        raise InputError(f"{tables[0].name}: lists no segment with a code and miles. Export it again.")
    if rows.height < listed.height:
        report.note(f"{listed.height - rows.height} segments without a code or length were left out.")
    if rows["tmc"].is_duplicated().any():
        report.note("Of the rows for one segment, the one that became active last was taken.")
    rows = rows.with_columns(
        since=pl.col("active_start_date").str.extract(r"(\d{4}(?:-\d\d-\d\d)?)").fill_null("")
    )
    rows = rows.sort("since", maintain_order=True).unique("tmc", keep="last", maintain_order=True)
    located = pl.all_horizontal(
        pl.col(_PLACES[::2]).abs() <= 90, pl.col(_PLACES[1::2]).abs() <= 180, pl.col(_PLACES) != 0
    )
    rows = rows.with_columns(pl.when(located).then(pl.col(_PLACES)))
    places = lay_out([Segment.from_row(row) for row in rows.iter_rows(named=True)])
    report.note("Positions count along each road from one end of its segments, and are not its mileposts.")
    return rows.select(
        "row",
        *pl.DataFrame(places),
        detector_id="tmc",
        kind=pl.lit("probe"),
        length_mi="miles",
        latitude="start_latitude",
        longitude="start_longitude",
        name="intersection",
        timezone=_merge_equal_timezones(rows["timezone_name"]),
    )


def _merge_equal_timezones(zones: pl.Series) -> pl.Series:
    """Replace time zones that keep the same time, such as Anchorage and Juneau, by the commonest of them."""
    first: dict[object, str] = {}
    alike = {}
    for zone, _ in sorted(zones.drop_nulls().value_counts().rows(), key=lambda row: (-row[1], row[0])):
        with suppress(KeyError, ValueError, OSError):
            seasons = (datetime(datetime.now().year, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
            alike[zone] = first.setdefault(tuple(time.utcoffset() for time in seasons), zone)
    return zones.replace_strict(alike, default=None, return_dtype=pl.String)


NPMRDS = AgencyFormat("npmrds", "NPMRDS", _recognise, _read, _network, None, "US")
