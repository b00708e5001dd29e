"""The units of a GMNS network, from its config table or from the user, and their check against the coordinates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import log

import numpy as np
import polars as pl

from sections.arrays import Floats, Ints
from sections.errors import InputError
from sections.network.elements import KM_PER_MILE
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.rows import PlanningTable, read_grid
from storage.formats.planning.source import GmnsOptions
from storage.formats.tables.columns import HEADER_WITHIN_ROWS, column_name

_CONFIG = ("long_length", "speed", "crs")
_KM_PER_UNIT = {"mile": KM_PER_MILE, "kilometer": 1.0, "meter": 0.001, "foot": 0.0003048}
_KMH_PER_UNIT = {"mph": KM_PER_MILE, "kph": 1.0, "mps": 3.6}
_SPELLINGS = {
    "mile": "mi|miles?",
    "kilometer": "km|kilomet(er|re)s?",
    "meter": "m|met(er|re)s?",
    "foot": "ft|foot|feet",
    "mph": "mph|mi_h|miles?_(per_)?hour",
    "kph": "kph|kmh|kmph|km_hr?|km_(per_)?hour|kilomet(er|re)s?_(per_)?hour",
    "mps": "mps|m_s|met(er|re)s?_(per_)?second",
}
_DEGREES, _METRES = r"\b(4326|4269|4258|wgs ?84|crs84)$", r"\b(32[67]\d\d|269[012]\d|258[23]\d|27700)$"
_KM_PER_DEGREE = 111.195
_MIN_DETOUR, _MAX_DETOUR = 0.7, 1.5


@dataclass(frozen=True)
class Units:
    """The units of length and speed, and the coordinate reference system, from the config table."""

    file_name: str
    length: str
    speed_kmh: float
    crs: str

    @property
    def length_km(self) -> float:
        return _KM_PER_UNIT[self.length]

    @property
    def has_known_crs(self) -> bool:
        return bool(re.search(f"{_DEGREES}|{_METRES}", self.crs))

    def straight_lengths(self, places: Floats, tail: Ints, head: Ints) -> Floats:
        """Return each link's straight-line length, in the network's unit of length.

        Coordinates of an unknown system are taken to be metres.
        """
        east, north = (places[head] - places[tail]).T
        if re.search(_DEGREES, self.crs) or (not self.crs and not (np.abs(places) > 180).any()):
            km = _KM_PER_DEGREE * np.hypot(east * np.cos(np.radians(places[tail, 1])), north)
        else:
            km = np.hypot(east, north) / 1000
        lengths: Floats = km / self.length_km
        return lengths

    def length_warning(self, detour: float) -> str | None:
        """Return a warning if lengths disagree with the coordinates, or else None.

        `detour` is the median of link length divided by the distance between the link's ends.
        """
        # An unknown projection may be in feet, or stretch distances as Mercator's does.
        min_detour = _MIN_DETOUR * (1 if self.has_known_crs else 0.3)
        if min_detour <= detour <= _MAX_DETOUR:
            return None
        likeliest = min(_KM_PER_UNIT, key=lambda unit: abs(log(detour * _KM_PER_UNIT[unit] / self.length_km)))
        fits = _MIN_DETOUR <= detour * _KM_PER_UNIT[likeliest] / self.length_km <= _MAX_DETOUR
        cure = (
            f'They fit the unit "{likeliest}": if so, pass --length-unit {likeliest}, or write it as'
            if fits
            else "Check crs and"
        )
        times = f"{detour:,.0f}" if detour >= 100 else f"{detour:.2g}"
        return (
            f'in the unit "{self.length}", lengths are {times} times the distances between their nodes, so '
            f"travel times may be as far off. {cure} long_length in {self.file_name}."
        )


def read_units(folder: str, file: InputFile | None, options: ReadOptions, given: GmnsOptions) -> Units:
    """Read the units from the config table, except those that the user gave."""
    length, speed, crs = given.length_unit, "kph" if given.speed_unit == "kmh" else given.speed_unit, ""
    if file is not None:
        config = _read_config(file, options)
        config.require("units", *["long_length"] * (not length), *["speed"] * (not speed))
        length = length or _unit(config, "long_length", _KM_PER_UNIT)
        speed = speed or _unit(config, "speed", _KMH_PER_UNIT)
        crs = config.texts("crs")[0].lower()
    if not (length and speed):
        raise InputError(
            f"{folder}: has no config.csv, which gives the units in its columns long_length and speed. Add it, or "
            "pass --length-unit and --speed-unit. osm2gmns writes meter and kmh; AequilibraE's lengths are kilometer."
        )
    return Units(file.name if file else "config.csv", length, _KMH_PER_UNIT[speed], crs)


def _read_config(file: InputFile, options: ReadOptions) -> PlanningTable:
    """Read the config table cell by cell, since the usual reader skips a row of units below a header."""
    grid, delimiter = read_grid(file, options)
    grid = grid.filter(pl.any_horizontal(pl.lit(False), pl.exclude("row").is_not_null()))
    rows = [[*map(column_name, row[1:])] for row in grid.head(HEADER_WITHIN_ROWS).rows()] or [[]]
    top = max(range(len(rows)), key=lambda index: len({*rows[index]} & {*_CONFIG}))
    columns = {name: pl.nth(1 + rows[top].index(name)) for name in _CONFIG if name in rows[top]}
    frame = grid.slice(top + 1).select("row", **columns)
    return PlanningTable(file.name, frame, ", ".join(rows[top]), delimiter, options)


def _unit(config: PlanningTable, column: str, units: Mapping[str, float]) -> str:
    spelling = column_name(config.texts(column)[0])
    found = [unit for unit in units if re.fullmatch(_SPELLINGS[unit], spelling)]
    config.refuse(np.array([not found]), column, f"is no known unit. Write one of: {', '.join(units)}.")
    return found[0]
