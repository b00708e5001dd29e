"""The units of a GMNS folder, and whether its lengths agree with its coordinates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import log

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.elements import KM_PER_MILE
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.rows import Rows, read_rows
from storage.formats.tables.columns import column_name

_KM = {"mile": KM_PER_MILE, "kilometer": 1.0, "meter": 0.001, "foot": 0.0003048}
_KMH = {"mph": KM_PER_MILE, "kph": 1.0, "mps": 3.6}
_SPELLINGS = {
    "mile": "mi|miles?",
    "kilometer": "km|kilomet(er|re)s?",
    "meter": "m|met(er|re)s?",
    "foot": "ft|foot|feet",
    "mph": "mph|mi_h|miles?_(per_)?hour",
    "kph": "kph|kmh|kmph|km_hr|kilomet(er|re)s?_(per_)?hour",
    "mps": "mps|m_s|met(er|re)s?_(per_)?second",
}
_DEGREES, _METRES = r"\b(4326|4269|4258|wgs ?84|crs84)$", r"\b(32[67]\d\d|269[012]\d|258[23]\d|27700)$"
_KM_PER_DEGREE = 111.195
_LEAST_DETOUR, _MOST_DETOUR = 0.7, 1.5


@dataclass(frozen=True)
class Units:
    file_name: str
    length: str
    speed_kmh: float
    crs: str

    @property
    def length_km(self) -> float:
        return _KM[self.length]

    @property
    def has_known_crs(self) -> bool:
        return bool(re.search(f"{_DEGREES}|{_METRES}", self.crs))

    def straight(self, places: Floats, tail: Ints, head: Ints) -> Floats:
        """In the unit of lengths. Coordinates of an unknown system are taken for metres."""
        east, north = (places[head] - places[tail]).T
        if re.search(_DEGREES, self.crs) or (not self.crs and not (np.abs(places) > 180).any()):
            km = _KM_PER_DEGREE * np.hypot(east * np.cos(np.radians(places[tail, 1])), north)
        else:
            km = np.hypot(east, north) / 1000
        lengths: Floats = km / self.length_km
        return lengths

    def doubt(self, detour: float) -> str | None:
        """`detour` is the typical link's length over the distance between its ends."""
        # An unknown projection may be in feet, or stretch distances as Mercator's does.
        least = _LEAST_DETOUR * (1 if self.has_known_crs else 0.3)
        if least <= detour <= _MOST_DETOUR:
            return None
        likeliest = min(_KM, key=lambda unit: abs(log(detour * _KM[unit] / self.length_km)))
        fits = _LEAST_DETOUR <= detour * _KM[likeliest] / self.length_km <= _MOST_DETOUR
        cure = f'They fit the unit "{likeliest}": if so, write it as' if fits else "Check crs and"
        times = f"{detour:,.0f}" if detour >= 100 else f"{detour:.2g}"
        return (
            f'in the unit "{self.length}", lengths are {times} times the distances between their nodes, so '
            f"travel times may be as far off. {cure} long_length in {self.file_name}."
        )


def read_units(file: InputFile, options: ReadOptions) -> Units:
    config = read_rows(file, options, dict.fromkeys(("long_length", "speed", "crs"), ()))
    config.require("units", "long_length", "speed")
    length, speed = _unit(config, "long_length", _KM), _unit(config, "speed", _KMH)
    return Units(file.name, length, _KMH[speed], config.texts("crs")[0].lower())


def _unit(config: Rows, column: str, units: Mapping[str, float]) -> str:
    said = column_name(config.texts(column)[0])
    found = [unit for unit in units if re.fullmatch(_SPELLINGS[unit], said)]
    config.refuse(np.array([not found]), column, f"is no known unit. Write one of: {', '.join(units)}.")
    return found[0]
