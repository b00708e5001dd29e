"""Reading stat_sample.xml and det_sample.xml, which hold the last 30 seconds of each station or lane detector."""

import math
from datetime import UTC, datetime

import numpy as np
import polars as pl

from sections.errors import InputError
from sections.wording import printable
from storage.formats.agencies.mndot.config import MetroConfig
from storage.formats.agencies.mndot.documents import SAMPLES, Attributes, parse_stamp, read_elements
from storage.formats.agencies.mndot.lanes import PERIOD_S, PERIODS_PER_HOUR, combine_lanes
from storage.formats.files import InputFile
from storage.formats.report import ReadReport

_Values = dict[str, list[float]]
"""By sensor: flow in vehicles an hour and lane, speed in mph and occupancy in percent. NaN where missing."""
_MEASURES = ("flow", "speed", "occ")
_MISSING = [math.nan] * len(_MEASURES)


def read_samples(file: InputFile, config: MetroConfig | None, report: ReadReport) -> pl.DataFrame:
    """Return a file's readings, one row for each station."""
    start, values = _parse(file, report)
    stations = config.stations if config else {}
    if _is_of_lanes(values, config):
        if config is None:
            raise InputError(
                f"{file.name}: holds MnDOT's lane detectors, and only the network tells their stations. "
                "Put metro_config.xml.gz beside it, or pass --sites."
            )
        report.note("Mainline lanes were combined into stations. Ramps and other lanes were left out.")
        values = {
            station_id: combine_lanes(
                *np.array([values.get(name, _MISSING) for name in station.field_lengths_ft]).T
            ).tolist()
            for station_id, station in stations.items()
            if not values.keys().isdisjoint(station.field_lengths_ft)
        }
    elif config is None:
        report.note(
            "Flows were left out, since MnDOT gives them per lane. "
            "Put metro_config.xml.gz beside the file, or pass --sites."
        )
    elif unlisted := len(values.keys() - stations.keys()):
        report.note(
            f"{unlisted:,} stations are not working stations of the config, so their flows were left out."
        )
    flows_per_hour, speeds_mph, occupancies_pct = np.array(list(values.values())).reshape(-1, 3).T
    lanes = np.array([stations[name].lanes if name in stations else np.nan for name in values])
    readings = pl.DataFrame(
        {
            "detector_id": pl.Series(list(values), dtype=pl.String),
            "speed_mph": speeds_mph,
            "flow": flows_per_hour * lanes / PERIODS_PER_HOUR,
            "occupancy_pct": occupancies_pct,
        },
        nan_to_null=True,
    )
    return readings.with_columns(time=start, step_min=PERIOD_S / 60).with_row_index("row", 1)


def _parse(file: InputFile, report: ReadReport) -> tuple[datetime, _Values]:
    start, unreadable = None, 0
    values: _Values = {}
    for tag, attributes in read_elements(file):
        if tag == SAMPLES:
            if start is not None:
                raise InputError(
                    f"{file.name}: holds several of MnDOT's documents. Save each to its own file."
                )
            start = _interval_start(file, attributes)
        elif tag == "sample" and (sensor := attributes["sensor"].strip()):
            amounts = [_amount(attributes[name]) for name in _MEASURES]
            unreadable += amounts.count(None)
            values[sensor] = [math.nan if amount is None else amount for amount in amounts]
    if start is None or not values:
        raise InputError(
            f"{file.name}: holds no samples of MnDOT's stations or detectors. Download it again."
        )
    if unreadable:
        report.warn(f"{unreadable:,} values are negative or not numbers, and were left out.")
    return start, values


def _interval_start(file: InputFile, root: Attributes) -> datetime:
    """Return the start of the document's interval. Its stamp is the end, and can be a second early."""
    if root["period"].strip() != str(PERIOD_S):
        raise InputError(
            f'{file.name}: its period is "{printable(root["period"], 40)}", but MnDOT publishes 30 seconds. '
            "Download it again."
        )
    if (end := parse_stamp(root["time_stamp"])) is None:
        raise InputError(
            f'{file.name}: its time_stamp "{printable(root["time_stamp"], 60)}" is not a time such as '
            '"Mon Jan 05 08:00:30 CST 2026". Download it again.'
        )
    return datetime.fromtimestamp((end.timestamp() + PERIOD_S / 2) // PERIOD_S * PERIOD_S - PERIOD_S, UTC)


def _amount(text: str) -> float | None:
    """Parse a value: NaN if MnDOT marks it as missing, None if it is unreadable."""
    if text == "UNKNOWN":
        return math.nan
    try:
        value = float(text)
    except ValueError:
        return None
    return value if 0 <= value < 1e9 else None


def _is_of_lanes(values: _Values, config: MetroConfig | None) -> bool:
    """Tell det_sample from stat_sample, which differ only in their sensors. Most lane detectors are numbered."""
    if config is not None:
        lanes = sum(name in values for each in config.stations.values() for name in each.field_lengths_ft)
        stations = len(values.keys() & config.stations.keys())
        if lanes != stations:
            return lanes > stations
    return sum(map(str.isdecimal, values)) > len(values) / 2
