"""DATEX II, versions 2 and 3: measured data, the site tables that explain it, and situations."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache, partial
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.datex2 import publications, v3_records, v3_values
from storage.formats.agencies.datex2 import values as site_values
from storage.formats.agencies.datex2.sites import MEASURES, Channels, read_channels, read_detectors
from storage.formats.agencies.datex2.situations import read_situations
from storage.formats.agencies.datex2.xml_records import parse_amount, read_records, text_in
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.rows import TimeRewriter, keep_agency_rows
from storage.formats.files import InputFile, files_near, find_files
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport

_SITES_AT_ONCE, _FILES_LOOKED_INTO = 25_000, 50
_NAMED_LIKE_A_TABLE = re.compile(r"(?i)site|table|mst|meetlocaties|measurement(?:_current)?\.")
_SCHEMA = pl.Schema(
    {"time": pl.String, "detector_id": pl.String}
    | dict.fromkeys([*MEASURES.values(), "step_min"], pl.Float64)
)
_NOTES = {
    "unlisted": "readings that no site table describes were read without one: speeds are means over "
    "all lanes and classes. Put the table beside the file, or pass --sites.",
    "flow": "flows were left out: without the site table, lanes cannot be told from classes of vehicles, "
    "and a sum might count vehicles twice.",
    "version": "readings name another version of their site than the table has. Their measures agree with "
    "it, so it was used.",
    "classes": "readings lack a measure, because their site gives it only for classes of vehicles.",
    "lane": "flows lack a lane, which was taken to be like the others.",
    "nl": "readings state no period, and were taken to last a minute, as the Dutch ones do.",
    "fr": "readings state no period, and were taken to last six minutes, as the French ones do.",
    "period": "readings state no period, so their flows were left out. Pass --step.",
}
_WARNINGS = {
    "step": "readings state a period of their own, so --step has no effect on them.",
    "french": "readings are French, and their stamps were taken as the start of the period. The national feed "
    "stamps the end: for it, pass --stamp end.",
    "unfinished": "readings would end after the file was published, so their stamps may mark the end of the "
    "period. If so, pass --stamp end.",
}
_USUAL_PERIODS_S = {"nl": 60, "fr": 360}
_CLOCK_SKEW_S = 60
_SiteTable = dict[str, dict[str, Channels]]
"""The channels of each site, by site id and version."""


def _is_site_table(file: InputFile, options: ReadOptions, *, search: bool = False) -> bool:
    with suppress(InputError):  # a neighbour's damage is not this file's
        return publications.holds_sites(FileSample(file, options), search=search)
    return False


def _site_tables_among(files: Sequence[InputFile], options: ReadOptions) -> list[InputFile]:
    """Pick the files that hold sites. Whole files are searched only if no file's start or name shows any."""
    evident = [file for file in files if _is_site_table(file, options)]
    return evident or [file for file in files if _is_site_table(file, options, search=True)]


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    publications.require_measurements(sample)
    if publications.recognise(sample, False) == "detectors":
        if (table := read_detectors([file], report)) is not None:
            yield table
        return
    tables = _find_site_tables(file, options)
    if tables:
        report.note(f"Sites were looked up in {', '.join(table.name for table in tables)}.")
    reader = _MeasurementReader(
        _load_site_tables(tuple((table, publications.cache_key(table)) for table in tables)), options
    )
    is_v3 = publications.is_version_3(sample)
    rewriter = TimeRewriter(file.name, options, partial(_times, file, is_v3))
    rows, first = reader.readings(_records(file, is_v3)), 1
    while batch := list(islice(rows, _SITES_AT_ONCE)):
        readings = pl.DataFrame(batch, schema=_SCHEMA).with_row_index("row", first)
        first += len(batch)
        readings = readings.with_columns(rewriter.rewrite(readings, report))
        yield _stamped_at_start(readings, file, report) if options.stamp == "end" else readings
    for cause, count in reader.counts.items():
        if cause in _WARNINGS:
            report.warn(f"{count:,} {_WARNINGS[cause]}")
        else:
            report.note(f"{count:,} {_NOTES[cause]}")


def _records(file: InputFile, is_v3: bool) -> Iterator[Element | v3_records.SiteValues]:
    headers = ["country", "publicationTime"]
    return (
        v3_records.read_sites(file, headers) if is_v3 else read_records(file, ["siteMeasurements", *headers])
    )


def _times(file: InputFile, is_v3: bool) -> Iterator[pl.DataFrame]:
    stamps = (
        _stamp(record) if isinstance(record, Element) else record.stamp
        for record in _records(file, is_v3)
        if not isinstance(record, Element) or record.tag == "siteMeasurements"
    )
    first = 1
    while batch := list(islice(stamps, _SITES_AT_ONCE)):
        yield pl.DataFrame({"time": batch}).with_row_index("row", first)
        first += len(batch)


def _stamp(record: Element) -> str:
    """Return a record's time. A time that its values state overrides the default."""
    own = text_in(record, "measuredValue//basicData/measurementOrCalculationTime")
    return own or text_in(record, "measurementTimeDefault")


def _stamped_at_start(readings: pl.DataFrame, file: InputFile, report: ReadReport) -> pl.DataFrame:
    """Move each `time` from the end of its period to the start."""
    if readings["step_min"].has_nulls():
        raise InputError(
            f"{file.name}: it states no period, so --stamp end cannot tell the start. Pass --step."
        )
    report.note("Stamps were taken as the end of their period.")
    starts = pl.Series(
        [_shifted(end, -60 * step_min) for end, step_min in readings.select("time", "step_min").iter_rows()],
        dtype=pl.String,
    )
    readings = keep_agency_rows(readings, starts.is_not_null(), report, "unreadable time", "time")
    return readings.with_columns(time=starts.drop_nulls())


@lru_cache(maxsize=1024)
def _shifted(stamp: str | None, seconds: float) -> str | None:
    with suppress(ValueError, OverflowError):
        return (datetime.fromisoformat(stamp or "") + timedelta(seconds=round(seconds))).isoformat()
    return None


@lru_cache(maxsize=1024)
def _ends_after(start: str, period_s: float, published: str) -> bool:
    with suppress(ValueError, TypeError):  # unreadable, or only one has an offset
        elapsed = datetime.fromisoformat(published) - datetime.fromisoformat(start)
        return elapsed.total_seconds() + _CLOCK_SKEW_S < period_s
    return False


def _find_site_tables(file: InputFile, options: ReadOptions) -> list[InputFile]:
    if options.sites:
        if tables := _site_tables_among(find_files([options.sites]), options):
            return tables
        raise InputError(
            f"{options.sites}: not a DATEX II site table. Give --sites the measurement site table."
        )
    if _is_site_table(file, options):
        return [file]
    for nearby in files_near(file, lambda name: bool(_NAMED_LIKE_A_TABLE.search(name)), _FILES_LOOKED_INTO):
        if tables := [each for each in nearby if each.name != file.name and _is_site_table(each, options)]:
            return tables
    return [file] if _is_site_table(file, options, search=True) else []


@lru_cache(maxsize=1)
def _load_site_tables(editions: tuple[tuple[InputFile, tuple[float, ...]], ...]) -> _SiteTable:
    """Load site tables.

    They are cached, because a file comes every minute and a country's table is far larger than it.
    """
    table: _SiteTable = {}
    for file, _ in editions:
        for site, version, channels in read_channels(file):
            table.setdefault(site, {}).setdefault(version, {}).update(channels)
    return table


class _MeasurementReader:
    """Turns each `siteMeasurements` record into one reading, counting the assumptions made."""

    def __init__(self, table: _SiteTable, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._country, self._published = "nl", ""
        self.counts: Counter[str] = Counter()

    def readings(self, records: Iterator[Element | v3_records.SiteValues]) -> Iterator[dict[str, Any]]:
        for record in records:
            if isinstance(record, v3_records.SiteValues):
                yield self._v3_reading(record)
            elif record.tag == "country":
                self._country = text_in(record, ".").lower()
            elif record.tag == "publicationTime":
                self._published = text_in(record, ".")
            else:
                yield self._reading(record)

    def _v3_reading(self, record: v3_records.SiteValues) -> dict[str, Any]:
        versions = self._table.get(record.site or "", {})
        exact = versions.get(record.version)
        channels = exact or next(reversed(versions.values()), {})
        period_s = self._period_s((), channels)
        self._check_stamp(record.stamp, period_s)
        reading: dict[str, Any] = v3_values.combine(record.values, channels, bool(exact), self.counts)
        rate = reading.get("flow")
        return reading | {
            "time": record.stamp,
            "detector_id": record.site,
            "flow": rate * period_s / 3600 if rate is not None and period_s else None,
            "step_min": period_s and period_s / 60,
        }

    def _reading(self, record: Element) -> dict[str, Any]:
        reference = next(record.iter("measurementSiteReference"), record)
        site, values = reference.get("id"), site_values.read_values(record)
        versions = self._table.get(site or "", {})
        exact = versions.get(reference.get("version", ""))
        channels = exact or next(reversed(versions.values()), {})
        described = {
            measure for measure, its in values.items() if site_values.table_describes(channels, measure, its)
        }
        if len(described) < len(values):
            self.counts["unlisted"] += 1
            described = described if exact else set()
        elif described and not exact:
            self.counts["version"] += 1
        stated = [parse_amount(each.text) for each in record.iter("measurementOrCalculationPeriod")]
        stamp, period_s = _stamp(record), self._period_s(stated, channels)
        self._check_stamp(stamp, period_s)
        flows = values.pop("flow", [])
        reading: dict[str, Any] = {
            measure: site_values.mean_with_table(measure, its, flows if "flow" in described else [], channels)
            if measure in described
            else site_values.mean_without_table(measure, its, flows)
            for measure, its in values.items()
        }
        rate = self._rate(flows, channels if "flow" in described else None) if flows else None
        return reading | {
            "time": stamp,
            "detector_id": site,
            "flow": rate * period_s / 3600 if rate is not None and period_s else None,
            "step_min": period_s and period_s / 60,
        }

    def _rate(self, flows: Sequence[site_values.IndexedValue], channels: Channels | None) -> float | None:
        if channels is not None:
            rate, scaled = site_values.flow_with_table(flows, channels)
            self.counts.update(["lane"] * scaled)
        elif (rate := site_values.flow_without_table(flows)) is None and any(flow.amount for flow in flows):
            self.counts["flow"] += 1
        return rate

    def _check_stamp(self, stamp: str, period_s: float | None) -> None:
        """Count a stamp that may mark the end of its period."""
        if self._options.stamp is None:
            if self._country == "fr":
                self.counts["french"] += 1
            elif period_s and _ends_after(stamp, period_s, self._published):
                self.counts["unfinished"] += 1

    def _period_s(self, own: Sequence[float | None], channels: Channels) -> float | None:
        stated = [*own, *[channel.period_s for channel in channels.values()]]
        given_s = round((self._options.step_min or 0) * 60)
        if period_s := next(filter(None, stated), given_s):
            if given_s not in (0, period_s):
                self.counts["step"] += 1
            return period_s
        self.counts[self._country if self._country in _USUAL_PERIODS_S else "period"] += 1
        return _USUAL_PERIODS_S.get(self._country)


def _network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    return read_detectors(_site_tables_among(files, options), report)


DATEX2 = AgencyFormat(
    "datex2", "DATEX II", publications.recognise, _read, _network, read_events=read_situations
)
