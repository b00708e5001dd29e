"""Finding and reading metro_config.xml: MnDOT's corridors, their stations, and each station's lane detectors."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import PurePath

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.mndot.documents import CONFIG, Attributes, parse_stamp, read_elements, root_of
from storage.formats.files import InputFile, file_edition, files_near, find_files
from storage.formats.options import ReadOptions

_FILES_LOOKED_INTO, _REMOTE_CONFIG_KEPT_S, _MAX_LANES = 20, 300, 20
_WRITTEN = re.compile(rb"<tms_config\s[^>]*time_stamp=['\"]([^'\"]*)")


@dataclass(frozen=True)
class Station:
    """An active station that has a working mainline detector."""

    station_id: str
    label: str
    lanes: int
    field_lengths_ft: dict[str, float]
    """By name of mainline detector, the length of road over which it senses a vehicle. NaN if unusable."""


@dataclass(frozen=True)
class Node:
    """A place on a corridor, such as a station or a ramp. Unreadable coordinates are NaN."""

    latitude: float
    longitude: float
    station: Station | None


@dataclass
class MetroConfig:
    """What is used of a metro_config.xml. It is cached, so callers must not change it."""

    corridors: dict[tuple[str, str], list[Node]] = field(default_factory=dict)
    """The nodes in travel order, by route and direction as MnDOT spells them."""
    stations: dict[str, Station] = field(default_factory=dict)
    unusable_stations: int = 0


def lane_detectors(config: InputFile, station_ids: Collection[str]) -> list[str]:
    """List the names of these stations' mainline lane detectors, station by station. Unknown stations have none."""
    stations = load_config(config).stations
    known = (stations[station_id] for station_id in station_ids if station_id in stations)
    return list(dict.fromkeys(name for station in known for name in station.field_lengths_ft))


def find_config(file: InputFile, options: ReadOptions) -> InputFile | None:
    """Find the config for a file of readings: the newest under `--sites`, or else the newest beside the file."""
    if options.sites:
        files = find_files([options.sites])
        named = [each for each in files if _is_named_like_a_config(PurePath(each.name).name)]
        if config := newest_config(named) or newest_config(files):
            return config
        raise InputError(
            f"{options.sites}: no MnDOT network here. Give --sites the file metro_config.xml.gz."
        )
    places = files_near(file, _is_named_like_a_config, _FILES_LOOKED_INTO)
    return next(filter(None, map(newest_config, places)), None)


def newest_config(files: Iterable[InputFile]) -> InputFile | None:
    """Return the config that was written last, or None if none of the files is a config."""
    written_s = {file: _written_s(file, file_edition(file, _REMOTE_CONFIG_KEPT_S)) for file in files}
    configs = {file: its for file, its in written_s.items() if its is not None}
    return max(reversed(configs), key=configs.__getitem__, default=None)


def load_config(file: InputFile) -> MetroConfig:
    """Read a config. It is cached, because readings come every 30 seconds and it is far larger than they are."""
    return _load(
        InputFile(file.name, file.local_copy, file.member), file_edition(file, _REMOTE_CONFIG_KEPT_S)
    )


def _is_named_like_a_config(name: str) -> bool:
    return "config" in name.lower()


@lru_cache(maxsize=256)
def _written_s(file: InputFile, _cache_key: tuple[float, ...]) -> float | None:
    """Return when a config was written, 0 if it does not say, or None if the file is no config."""
    with suppress(InputError):  # a neighbour's damage is not this file's
        start = FileSample(file, ReadOptions()).start
        if root_of(start) == CONFIG:
            found = _WRITTEN.search(start)
            stamp = parse_stamp(found[1].decode("latin-1")) if found else None
            return stamp.timestamp() if stamp else 0
    return None


@lru_cache(maxsize=1)
def _load(file: InputFile, _cache_key: tuple[float, ...]) -> MetroConfig:
    nodes: list[tuple[tuple[str, str], Attributes, list[Attributes]]] = []
    corridor = None
    for tag, attributes in read_elements(file):
        if tag == "corridor":
            corridor = attributes["route"].strip(), attributes["dir"].strip()
        elif tag == "r_node" and corridor:
            nodes.append((corridor, attributes, []))
        elif tag == "detector" and nodes:
            nodes[-1][2].append(attributes)
    if not nodes:
        raise InputError(f"{file.name}: it lists no corridors of MnDOT. Download metro_config.xml.gz again.")
    config = MetroConfig()
    # A detector without a controller is not wired up, unless the config names no controllers at all.
    names_controllers = any("controller" in each for _, _, detectors in nodes for each in detectors)
    for its_corridor, node, detectors in nodes:
        station, station_id = None, node["station_id"].strip()
        if station_id and station_id not in config.stations:
            wired = [each for each in detectors if "controller" in each or not names_controllers]
            if station := _station(station_id, node, wired):
                config.stations[station_id] = station
            else:
                config.unusable_stations += 1
        place = Node(_number(node["lat"]), _number(node["lon"]), station)
        config.corridors.setdefault(its_corridor, []).append(place)
    return config


def _station(station_id: str, node: Attributes, detectors: list[Attributes]) -> Station | None:
    mainline = [
        each for each in detectors if each["name"] and not each["category"] and each["abandoned"] != "t"
    ]
    if node["n_type"] != "Station" or node["active"] != "t" or node["abandoned"] == "t" or not mainline:
        return None
    lanes = _number(node["lanes"])
    lengths_ft = {each["name"]: _number(each["field"]) for each in mainline}
    return Station(
        station_id,
        node["label"].strip(),
        int(lanes) if 1 <= lanes <= _MAX_LANES else min(len(mainline), _MAX_LANES),
        {name: feet if 1 <= feet <= 1000 else math.nan for name, feet in lengths_ft.items()},
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
