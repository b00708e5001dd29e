"""Reading a day of history: a tar bundle of replies from Mayfly, one for each lane detector and quantity."""

import json
import re
import tarfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from pathlib import PurePath
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import printable
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.mndot.config import MetroConfig, Station
from storage.formats.agencies.mndot.lanes import (
    PERIOD_S,
    PERIODS_PER_HOUR,
    combine_lanes,
    estimate_speeds_mph,
)
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile, is_non_data
from storage.formats.report import ReadReport

TIMEZONE = "America/Chicago"
_PERIODS_PER_DAY = 24 * PERIODS_PER_HOUR
_BUNDLE = re.compile(r"(?i)mayfly_(20[0-9]{6})(?:T([0-9]{4}))?\.(?:tar|tgz)")
_MEMBER = re.compile(r"(?:\./)?([0-9]{8})/([^/]+)\.(counts|occupancy|speed)\.json")
_QUANTITIES = ("counts", "occupancy", "speed")
_NUMBERS_AND_NULLS = re.compile(rb"\s*\[[-+0-9.eEnul,\s]*\]\s*")
_LARGEST_MEMBER_BYTES, _MAX_MEMBERS, _STATIONS_AT_ONCE = 128 << 10, 100_000, 64

_Replies = dict[tuple[str, str], Floats]
"""By detector and quantity, a value for each half-minute on the wall clock. NaN where missing."""


def is_bundle(sample: FileSample) -> bool:
    """Tell whether a file is named as a bundle, or is a tar archive that starts with Mayfly's replies."""
    if _BUNDLE.search(sample.name):
        return True
    is_tar = sample.start[257:262] == b"ustar"
    return is_tar and _MEMBER.search(sample.start[:4096].decode("latin-1")) is not None


def read_bundle(file: InputFile, config: MetroConfig, report: ReadReport) -> Iterator[pl.DataFrame]:
    """Stream a bundle's readings: a row for each station and half-minute in which something was measured."""
    day, stop = _span_in_name(file)
    mainline = {name for station in config.stations.values() for name in station.field_lengths_ft}
    replies = _read_replies(file, day, mainline, report)
    held = {name for name, _ in replies}
    stations = [each for each in config.stations.values() if not held.isdisjoint(each.field_lengths_ft)]
    periods, times = _period_starts(day, stop, report)
    first_row = 1
    for first in range(0, len(stations), _STATIONS_AT_ONCE):
        batch = pl.concat(
            _station_readings(station, replies, periods, times)
            for station in stations[first : first + _STATIONS_AT_ONCE]
        ).filter(pl.any_horizontal(pl.col("speed_mph", "flow", "occupancy_pct").is_not_null()))
        if batch.height:
            yield batch.with_columns(step_min=PERIOD_S / 60).with_row_index("row", first_row)
            first_row += batch.height


def _span_in_name(file: InputFile) -> tuple[date, int]:
    """Return a bundle's day, and how many of its half-minutes had passed when it was downloaded."""
    if parts := _BUNDLE.search(PurePath(file.name).name):
        with suppress(ValueError):
            day = date.fromisoformat(parts[1])
            if parts[2] is None:
                return day, _PERIODS_PER_DAY
            cut = time(int(parts[2][:2]), int(parts[2][2:]))
            return day, (cut.hour * 3600 + cut.minute * 60) // PERIOD_S
    raise InputError(
        f"{file.name}: its name does not give a day. Name it mayfly_YYYYMMDD.tar, "
        "or mayfly_YYYYMMDDTHHMM.tar if the day was not over."
    )


def _period_starts(day: date, stop: int, report: ReadReport) -> tuple[list[int], pl.Series]:
    """List the half-minutes before `stop` that the wall clock showed exactly once, and their starts in UTC."""
    midnight = datetime.combine(day, time(), ZoneInfo(TIMEZONE))
    periods, starts_ms = [], []
    for period in range(stop):
        wall = midnight + timedelta(seconds=period * PERIOD_S)
        first_s, second_s = wall.timestamp(), wall.replace(fold=1).timestamp()
        if first_s == second_s:
            periods.append(period)
            starts_ms.append(int(first_s) * 1000)
        elif first_s < second_s:
            report.note(
                "The hour that was repeated when clocks went back was left out: MnDOT keeps only one."
            )
    return periods, pl.Series(starts_ms, dtype=pl.Int64).cast(pl.Datetime("ms", "UTC"))


def _station_readings(
    station: Station, replies: _Replies, periods: list[int], times: pl.Series
) -> pl.DataFrame:
    missing = np.full(_PERIODS_PER_DAY, np.nan)
    counts, occupancies_pct, measured_mph = np.array(
        [
            [replies.get((name, quantity), missing) for name in station.field_lengths_ft]
            for quantity in _QUANTITIES
        ]
    )[:, :, periods]
    flows_per_hour = counts * PERIODS_PER_HOUR
    lengths_ft = np.array(list(station.field_lengths_ft.values()))[:, None]
    estimated_mph = estimate_speeds_mph(flows_per_hour, occupancies_pct, lengths_ft)
    flow_per_hour, speed_mph, occupancy_pct = combine_lanes(
        flows_per_hour, np.where(measured_mph > 0, measured_mph, estimated_mph), occupancies_pct
    )
    flow = flow_per_hour * station.lanes / PERIODS_PER_HOUR
    return pl.DataFrame(
        {"time": times, "speed_mph": speed_mph, "flow": flow, "occupancy_pct": occupancy_pct},
        nan_to_null=True,
    ).with_columns(detector_id=pl.lit(station.station_id))


def _read_replies(file: InputFile, day: date, wanted: Collection[str], report: ReadReport) -> _Replies:
    replies: _Replies = {}
    others = set()
    for path, content in _members(file):
        parts = _MEMBER.fullmatch(path)
        place = f"{file.name}, {printable(path, 80)}"
        if parts is None or parts[1] != f"{day:%Y%m%d}":
            raise InputError(
                f"{place}: not named {day:%Y%m%d}/DETECTOR.counts.json, .occupancy.json or .speed.json. "
                "Remove it from the bundle."
            )
        if parts[2] in wanted:
            replies[parts[2], parts[3]] = _parse_reply(place, content)
        else:
            others.add(parts[2])
    if others:
        report.note(f"{len(others):,} detectors were left out: the config has them on no station's mainline.")
    return replies


def _members(file: InputFile) -> Iterator[tuple[str, bytes]]:
    """Yield the path and content of each data file in a bundle, and refuse a bundle that is cut short."""
    try:
        with open_stream(file) as stream:
            if stream is None:
                raise tarfile.ReadError("not a tar archive")
            with tarfile.open(fileobj=stream, mode="r|", bufsize=tarfile.BLOCKSIZE) as archive:
                for number, member in enumerate(archive):
                    if member.size > _LARGEST_MEMBER_BYTES or number >= _MAX_MEMBERS:
                        raise InputError(
                            f"{file.name}, {printable(member.name, 80)}: larger or more files than Mayfly gives "
                            "for a day. Download it again."
                        )
                    content = archive.extractfile(member) if member.isfile() else None
                    if content is not None and not is_non_data(PurePath(member.name).name):
                        yield member.name, content.read()
            # tarfile takes a cut or a bad header for the end. A true end has a second block of zeros.
            if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("no end of archive")
            stream.read(tarfile.RECORDSIZE)  # which reaches gzip's checksum
    except tarfile.TarError as error:
        raise InputError(
            f"{file.name}: damaged or cut short ({error}). Copy or download it again."
        ) from error


def _parse_reply(place: str, content: bytes) -> Floats:
    if _NUMBERS_AND_NULLS.fullmatch(content):
        with suppress(ValueError, OverflowError):
            values = np.array(json.loads(content), np.float64)
            if len(values) <= _PERIODS_PER_DAY:
                day = np.full(_PERIODS_PER_DAY, np.nan)
                day[: len(values)] = np.where((values >= 0) & (values < 1e6), values, np.nan)
                return day
    raise InputError(f"{place}: not a JSON array of at most 2,880 numbers and nulls. Download it again.")
