"""The Traffic Data Collection System of Taiwan's Freeway Bureau: a file for each five minutes."""

import io
import re
import tarfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import PurePath

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.headerless import (
    Start,
    kept,
    read_fields,
    start_of,
    start_of_lines,
    stream_fields,
    time_rewriter,
)
from storage.formats.agencies.tdcs_demand import DEMAND_FIELDS, demand
from storage.formats.agencies.tdcs_gantries import GANTRY, detectors
from storage.formats.columns import TableName
from storage.formats.combining import combined
from storage.formats.containers import open_stream
from storage.formats.files import InputFile, is_aside
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.values import numbers

_MEASURES = {"M04A": "travel_time_s", "M05A": "speed_kmh"}
_OF_TRIPS = {"M06A": "single trips", "M07A": "trip lengths"}
_COUNT_FIELDS = ["time", "gantry", "direction", "class", "flow"]
_PAIR_FIELDS = ["time", "gantry", "to", "class", "value", "flow"]
_CLASSES = ("31", "32", "41", "42", "5")
_ROWS_AT_ONCE, _MOST_ROWS_OF_A_TIME = 200_000, 100_000
_BATCHES_FOR_A_NETWORK = 6
_LARGEST_MEMBER_BYTES = 16 << 20


def _recognise(sample: Sample, named: bool) -> TableName | None:
    is_of_trips = sample.name.startswith(tuple(f"tdcs_{product.lower()}" for product in _OF_TRIPS))
    start = _start(sample)
    if _is_demand(sample.file, start):
        return "demand"
    return "readings" if is_of_trips or _first_row(start) else None


def _is_demand(file: InputFile, start: Start) -> bool:
    """Speeds that have lost their last field look like trips, so no name and no other row may gainsay it."""
    row, product = _first_row(start), _product(file)
    if not row:
        return PurePath(file.name).name.lower().startswith("tdcs_m08a")
    is_pair = re.fullmatch(GANTRY, row[2]) is not None
    return is_pair and product in (None, "M08A") and not any(any(each[5:]) for each in start.rows)


def _is_archive(sample: Sample) -> bool:
    """Past days are published as tar files, such as M05A_20240501.tar.gz."""
    return sample.start[257:262] == b"ustar"


def _start(sample: Sample) -> Start:
    if _is_archive(sample):
        return start_of_lines(re.split(r"[\0\r\n]+", sample.start.decode("latin-1"))[:-1])
    return start_of(sample)


def _rows(
    sample: Sample, delimiter: str, fields: list[str], report: Report
) -> Generator[pl.DataFrame, None, None]:
    if not _is_archive(sample):
        yield from read_fields(sample, delimiter, fields, report)
        return
    name = sample.file.name
    try:
        with open_stream(sample.file) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                inner = InputFile(member.name)
                content = archive.extractfile(member) if member.isfile() else None
                if content is None or is_aside(PurePath(member.name).name):
                    continue
                if member.size > _LARGEST_MEMBER_BYTES or _product(inner) != _product(sample.file):
                    raise InputError(
                        f"{name}: holds more than the product that it is named for. Unpack it first."
                    )
                yield from stream_fields(name, io.BytesIO(content.read()), delimiter, fields, report)
    except tarfile.TarError as error:
        raise InputError(f"{name}: damaged or cut short ({error}). Copy or download it again.") from error


def _first_row(start: Start) -> list[str]:
    """Without the empty fields that a spreadsheet may add."""
    for row in start.rows:
        if len(row) >= 5 and re.fullmatch(GANTRY, row[1]) and (row[2] in _CLASSES or row[3] in _CLASSES):
            return row[: max(index for index, field in enumerate(row) if field) + 1]
    return []


def _product(file: InputFile) -> str | None:
    """From the file's name, or else the nearest folder's."""
    for part in reversed(PurePath(file.name).parts):
        if found := set(re.findall(r"M0[3-8]A", part.upper())):
            return found.pop() if len(found) == 1 else None
    return None


def _fields(file: InputFile, start: Start) -> list[str]:
    row, product = _first_row(start), _product(file)
    if len(row) == 5 and row[2] in ("N", "S", "E", "W"):
        return _COUNT_FIELDS
    is_pair = bool(row and re.fullmatch(GANTRY, row[2]))
    if is_pair and len(row) == 6:
        return _PAIR_FIELDS
    if is_pair and len(row) == 5 and product and product != "M08A":
        raise InputError(
            f"{file.name}: is named {product}, but has the five fields of M08A. Rename it, or download it again."
        )
    held = (
        f"TDCS {product} holds {_OF_TRIPS[product]}, which" if product in _OF_TRIPS else "this layout of TDCS"
    )
    raise InputError(f"{file.name}: {held} cannot be read. Download M05A, M04A, M03A or M08A.")


def _measure(file: InputFile, options: ReadOptions) -> str:
    measure = _MEASURES.get(_product(file) or "", options.measure)
    if measure is None or measure not in _MEASURES.values():
        raise InputError(
            f"{file.name}: only the name tells TDCS travel times from speeds. Put M04A or M05A in it, "
            "or pass --format tdcs with --measure travel_time_s or --measure speed_kmh."
        )
    return measure


def _read(file: InputFile, options: ReadOptions, report: Report) -> Iterator[pl.DataFrame]:
    sample = Sample(file, options)
    start = _start(sample)
    fields = DEMAND_FIELDS if _is_demand(file, start) else _fields(file, start)
    measure = _measure(file, options) if fields is _PAIR_FIELDS else None
    rewritten = time_rewriter(file.name, options, lambda: _rows(sample, start.delimiter, fields, Report()))
    if fields is DEMAND_FIELDS:
        yield from demand(_rows(sample, start.delimiter, fields, report), rewritten, start.delimiter, report)
        return
    for rows in _whole_intervals(_rows(sample, start.delimiter, fields, report)):
        rows = _identified(rows, report)
        values = {"flow": numbers(rows["flow"], start.delimiter, thousands=True)}
        if measure:
            values = {
                measure: numbers(rows["value"], start.delimiter, thousands=measure != "speed_kmh")
            } | values
        rows = rows.with_columns(**values)
        # One bad class would vanish in the sum. NaN counts as above any number.
        sound = rows.select(pl.all_horizontal(pl.col(*values).is_between(0, 1e6).fill_null(True)))
        rows = kept(rows, sound.to_series(), report, "unreadable or negative number", "detector_id")
        rows = rows.unique(["time", "detector_id", "class"], keep="last", maintain_order=True)
        if rows.height:
            rows = combined(rows.select("row", "time", "detector_id", *values), ["time", "detector_id"])
            times = _as_published(rows["time"])
            yield rows.with_columns(rewritten(rows, report) if times is None else times, step_min=5)


def _as_published(cells: pl.Series) -> pl.Series | None:
    """Trying every spelling of a time would be a large part of what a small file costs."""
    times = cells.str.replace_all("/", "-", literal=True).str.to_datetime("%Y-%m-%d %H:%M", strict=False)
    return None if times.has_nulls() or (times.dt.year() < 1000).any() else times


def _whole_intervals(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The classes of one reading must not fall into two batches."""
    held: pl.DataFrame | None = None
    for batch in batches:
        held = batch if held is None else pl.concat([held, batch])
        if held.height >= _ROWS_AT_ONCE:
            is_open = held["time"].eq_missing(held["time"][-1])
            is_open &= is_open.sum() < _MOST_ROWS_OF_A_TIME
            yield held.filter(~is_open)
            held = held.filter(is_open)
    if held is not None:
        yield held


def _identified(rows: pl.DataFrame, report: Report) -> pl.DataFrame:
    ends = [pl.col(name).str.strip_chars() for name in ("gantry", "to") if name in rows.columns]
    rows = rows.with_columns(detector_id=pl.concat_str(ends, separator="-"))
    named = rows["detector_id"].str.contains(f"^{'-'.join([GANTRY] * len(ends))}$")
    return kept(rows, named, report, "no gantry", "gantry")


def _network(files: Sequence[InputFile], options: ReadOptions, report: Report) -> pl.DataFrame | None:
    """Every file lists every gantry, so a few of each day will do."""
    days: dict[str, list[InputFile]] = {}
    for file in files:
        day = re.search(r"(?i)M0\dA_\d{8}", PurePath(file.name).name)
        days.setdefault(day[0] if day else file.name, []).append(file)
    ids: set[str] = set()
    values: dict[str | None, list[pl.DataFrame]] = {product: [] for product in _MEASURES}
    refusals = []
    for file in dict.fromkeys(file for day in days.values() for file in (day[0], day[-1])):
        try:
            sample = Sample(file, options)
            start = _start(sample)
            if _is_demand(file, start):
                continue
            with closing(_rows(sample, start.delimiter, _fields(file, start), Report())) as batches:
                for rows in islice(batches, _BATCHES_FOR_A_NETWORK):
                    rows = _identified(rows, Report())
                    ids.update(rows["detector_id"].unique())
                    if "value" in rows.columns and _product(file) in values:
                        values[_product(file)].append(_medians(rows))
        except InputError as error:  # `ingest` will name it, unless there is no network to ingest into
            refusals.append(error)
    if refusals and not ids:
        raise refusals[0]
    if not ids:
        return None
    return detectors(ids, _driven_km(values["M04A"], values["M05A"]) if values["M04A"] else None, report)


def _medians(rows: pl.DataFrame) -> pl.DataFrame:
    value = pl.col("value").cast(pl.Float64, strict=False)
    return rows.filter(value.is_between(1, 1e5)).group_by("detector_id").agg(value.median())


def _driven_km(seconds: list[pl.DataFrame], speeds_kmh: list[pl.DataFrame]) -> dict[str, float]:
    if not speeds_kmh:
        return {}
    both = _medians(pl.concat(seconds)).join(_medians(pl.concat(speeds_kmh)), on="detector_id")
    return {pair: round(time_s * speed_kmh / 3600, 2) for pair, time_s, speed_kmh in both.rows()}


TDCS = Format("tdcs", "Taiwan TDCS", _recognise, _read, _network, "Asia/Taipei", "TW")
