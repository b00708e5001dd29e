"""The Minnesota Department of Transportation's network, live samples, history and incidents."""

from collections.abc import Iterator, Sequence

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.mndot.config import find_config, load_config, newest_config
from storage.formats.agencies.mndot.corridors import read_stations
from storage.formats.agencies.mndot.documents import CONFIG, SAMPLES, root_of
from storage.formats.agencies.mndot.incidents import is_incident_list, read_incidents
from storage.formats.agencies.mndot.live import read_samples
from storage.formats.agencies.mndot.mayfly import TIMEZONE, is_bundle, read_bundle
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_TABLES: dict[str | None, TableName] = {CONFIG: "detectors", SAMPLES: "readings"}


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    if is_incident_list(sample):
        return "closures and incidents"
    return _TABLES.get(root_of(sample.start)) or ("readings" if is_bundle(sample) else None)


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file, root = sample.file, root_of(sample.start)
    if root == CONFIG:
        yield read_stations(file, report)
        return
    config_file = find_config(file, options)
    if config_file is not None:
        report.note(f"Stations were looked up in {config_file.name}.")
    config = load_config(config_file) if config_file else None
    if root == SAMPLES:
        if (readings := read_samples(file, config, report)).height:
            yield readings
    elif config is not None:
        yield from read_bundle(file, config, report)
    else:
        raise InputError(
            f"{file.name}: holds MnDOT's lane detectors, and only the network tells their stations. "
            "Put metro_config.xml.gz beside it, or pass --sites."
        )


def _network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    config = newest_config(files)
    return read_stations(config, report) if config else None


MNDOT = AgencyFormat(
    "mndot",
    "Minnesota DOT",
    _recognise,
    _read,
    _network,
    TIMEZONE,
    "US-MN",
    credit="Minnesota Department of Transportation",
    read_events=read_incidents,
)
