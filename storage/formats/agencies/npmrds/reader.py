"""US probe speeds as RITIS exports them: readings, and the table that identifies their TMC or XD segments."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.npmrds import row_meaning
from storage.formats.agencies.npmrds.roads import Segment, lay_out
from storage.formats.agencies.npmrds.xd_segments import as_tmc_columns
from storage.formats.agencies.rows import TimeRewriter, keep_agency_rows, read_site_list
from storage.formats.containers.by_content import open_cells
from storage.formats.containers.cells import Cells
from storage.formats.containers.streams import reporting_damage
from storage.formats.files import InputFile, files_near, find_files
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, is_missing, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_TIME = "measurement_tstamp"
_MEASURES = {
    "speed": "speed_mph",
    "travel_time_seconds": "travel_time_s",
    "travel_time_minutes": "travel_time_s",
}
_TEXTS = ("tmc", "road", "direction", "intersection", "tmclinear", "timezone_name", "active_start_date")
_XD_TEXTS = ("road_name", "road_num", "bearing")
_PLACES = ("start_latitude", "start_longitude", "end_latitude", "end_longitude")
_NUMBERS = ("miles", "road_order", *_PLACES)
_STAMPS_FOR_A_STEP = 200


@dataclass(frozen=True)
class _Segmentation:
    """One way of cutting roads into segments, and how its exports are headed."""

    codes: tuple[str, ...]
    """The headings under which a segment's code may stand."""
    table_columns: frozenset[str]
    table_name: str


_TMC = _Segmentation(("tmc_code", "tmc"), frozenset({"road", "direction", "miles"}), "TMC_Identification")
_XD = _Segmentation(("xd_id", "xd"), frozenset({"bearing", "miles"}), "XD_Identification")


def _recognise(kind: _Segmentation, sample: FileSample, named: bool) -> TableName | None:
    columns = set(sample.columns)
    if columns.isdisjoint(kind.codes) or "detector_id" in columns:
        return None
    if _TIME in columns:
        return "readings"
    return "detectors" if columns >= kind.table_columns else None


def _read(
    kind: _Segmentation, sample: FileSample, options: ReadOptions, report: ReadReport
) -> Iterator[pl.DataFrame]:
    file = sample.file
    if _recognise(kind, sample, True) == "detectors":
        yield _detectors(kind, [file], options, report)
        return
    cells = sample.cells
    rewriter = TimeRewriter(file.name, options, partial(_times, cells))
    with reporting_damage(file):
        step_min = options.step_min or _step_min(cells, rewriter, report)
    zones = _segment_timezones(kind, file, options)
    with reporting_damage(file):
        for rows in _measured_rows(kind, cells, report):
            rows = rows.with_columns(rewriter.rewrite(rows, report))
            if step_min:
                rows = rows.with_columns(step_min=pl.lit(step_min, pl.Float64))
            if rows.height:
                yield _with_zones(kind, rows, zones, file, options)


def _measured_rows(kind: _Segmentation, cells: Cells, report: ReadReport) -> Iterator[pl.DataFrame]:
    """Stream `row`, `time` as it is written, `detector_id` and the plain measures."""
    headings = {plain: name for name, plain in reversed(_MEASURES.items()) if name in cells.columns}
    if not headings:
        raise InputError(
            f"{cells.file_name}, header: no speed or travel time; reference and average speeds are not "
            "measurements. Export it again with Speed or Travel time."
        )
    code = next(name for name in kind.codes if name in cells.columns)
    source, confidence = (
        next((name for name in names if name in cells.columns), None)
        for names in (row_meaning.SOURCE_COLUMNS, row_meaning.CONFIDENCE_COLUMNS)
    )
    skipped = row_meaning.sources_to_skip(cells, source, report) if source else []
    for rows in cells.read([code, _TIME, *headings.values(), *filter(None, (source, confidence))], report):
        if source and skipped:
            rows = rows.filter(~as_text(rows[source]).is_in(skipped).fill_null(False))
        measures = {plain: row_meaning.without_marks(rows[name], report) for plain, name in headings.items()}
        if headings.get("travel_time_s") == "travel_time_minutes":
            measures["travel_time_s"] = parse_numbers(measures["travel_time_s"], cells.delimiter) * 60
        if (
            confidence
            and (observed := row_meaning.observed_pct(rows[confidence], cells.delimiter, report)) is not None
        ):
            measures["observed_pct"] = observed
        yield rows.select("row", time=_TIME, detector_id=as_text(rows[code]), **measures)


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


def _segment_timezones(kind: _Segmentation, file: InputFile, options: ReadOptions) -> dict[str, str]:
    near = files_near(file, lambda name: kind.table_name.lower() in name.lower())
    tables = find_files([options.sites]) if options.sites else next(filter(None, near), [])
    zones: dict[str, str] = {}
    for table in tables:
        if _recognise(kind, FileSample(table, options), True) == "detectors":
            rows = _segments(kind, table, options, ReadReport())
            zones.update(rows.select("tmc", "timezone_name").drop_nulls().iter_rows())
        elif options.sites == table.name:
            raise InputError(f"--sites: {table.name} is not a table of segments. Give {kind.table_name}.csv.")
    return zones


def _with_zones(
    kind: _Segmentation, rows: pl.DataFrame, zones: dict[str, str], file: InputFile, options: ReadOptions
) -> pl.DataFrame:
    known = set(zones.values())
    others = known.pop() if len(known) == 1 else options.timezone
    codes = rows["detector_id"]
    rows = rows.with_columns(timezone=codes.replace_strict(zones, default=others, return_dtype=pl.String))
    local = ~as_text(rows.filter(pl.col("timezone").is_null())["time"]).str.contains(r":\d\d.*[-+Z]")
    if local.any():
        raise InputError(
            f"{file.name}: its times are local, and the zone of a segment is not known. "
            f"Put {kind.table_name}.csv beside it, or pass --sites or --timezone."
        )
    return rows


def _network(
    kind: _Segmentation, files: Sequence[InputFile], options: ReadOptions, report: ReadReport
) -> pl.DataFrame | None:
    tables = [file for file in files if _recognise(kind, FileSample(file, options), True) == "detectors"]
    return _detectors(kind, tables, options, report) if tables else None


def _segments(kind: _Segmentation, file: InputFile, options: ReadOptions, report: ReadReport) -> pl.DataFrame:
    """Read a table of segments under the headings of the TMC table. `tmc` is the code, whatever its kind."""
    texts = (*_TEXTS, *_XD_TEXTS)
    with open_cells(file, options) as cells:
        rows = read_site_list(cells, list(dict.fromkeys((*texts, *_NUMBERS, *kind.codes))), report)
    rows = rows.with_columns(tmc=pl.coalesce(kind.codes))
    rows = rows.select(
        "row",
        *(as_text(rows[name]).set(is_missing(rows[name]), None) for name in texts),
        *(parse_numbers(row_meaning.without_marks(rows[name], report), cells.delimiter) for name in _NUMBERS),
    ).with_columns(pl.when(pl.col(name).is_finite()).then(name) for name in _NUMBERS)
    located = pl.all_horizontal(
        pl.col(_PLACES[::2]).abs() <= 90, pl.col(_PLACES[1::2]).abs() <= 180, pl.col(_PLACES) != 0
    )
    rows = rows.with_columns(pl.when(located).then(pl.col(_PLACES)))
    return as_tmc_columns(rows) if kind is _XD else rows


def _detectors(
    kind: _Segmentation, tables: Sequence[InputFile], options: ReadOptions, report: ReadReport
) -> pl.DataFrame:
    listed = pl.concat(_segments(kind, file, options, report) for file in tables)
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


def _format(name: str, title: str, kind: _Segmentation) -> AgencyFormat:
    return AgencyFormat(
        name, title, partial(_recognise, kind), partial(_read, kind), partial(_network, kind), None, "US"
    )


NPMRDS = _format("npmrds", "NPMRDS", _TMC)
INRIX = _format("inrix", "INRIX XD", _XD)
