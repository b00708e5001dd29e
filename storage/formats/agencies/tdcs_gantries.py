"""Taiwan's freeways, from the names of their toll gantries."""

import re
from collections.abc import Collection
from typing import NamedTuple

import polars as pl

from storage.formats.report import Report

GANTRY = r"[0-9]{2}[A-Z][0-9A-Z][0-9]{3}[NSEW]"
_SUFFIXES = {"F": "", "H": "-elevated"}
_LONE_GANTRY_KM = 2.0
"""How far a junction is taken to be from a gantry that has no neighbour beyond it."""


class _Gantry(NamedTuple):
    number: int
    road: str
    direction: str
    km: float

    @property
    def ascending(self) -> bool:
        return self.direction in "SE"

    def km_to(self, other: "_Gantry") -> float:
        return round(other.km - self.km if self.ascending else self.km - other.km, 1)


def _gantry(name: str) -> _Gantry | None:
    """None for a gantry on a ramp, whose name has no kilometre.

    >>> _gantry("01H0174N")
    _Gantry(number=1, road='N1-elevated', direction='N', km=17.4)
    """
    if not (parts := re.fullmatch(r"(\d\d)(\D)(\d{4})(\D)", name)):
        return None
    number = int(parts[1])
    return _Gantry(number, f"N{number}{_SUFFIXES.get(parts[2], parts[2])}", parts[4], int(parts[3]) / 10)


def detectors(ids: Collection[str], report: Report) -> pl.DataFrame | None:
    """Pairs are probes. A gantry's own count is a loop; beside probes it is a gate, which is on no route."""
    ends = {name: [_gantry(end) for end in name.split("-")] for name in sorted(ids)}
    gantries = {gantry for its in ends.values() for gantry in its if gantry}
    has_pairs = any("-" in name for name in ids)
    rows: list[dict[str, object]] = []
    for name, its in ends.items():
        start, end = its[0], its[-1]
        if start is None or end is None:
            continue
        row = {"detector_id": name, "road": start.road, "direction": start.direction}
        place = {"position_km": start.km, "ascending": start.ascending}
        if len(its) == 1:
            rows.append({**row, **place, "kind": "gate" if has_pairs else "loop"})
        elif start.road != end.road:
            link = {"road": f"{start.road} to {end.road}", "direction": f"{name[3:8]} to {name[12:]}"}
            rows.append(
                {**row, **place, **link, "kind": "probe", "length_km": _link_km(start, end, gantries)}
            )
            report.note(
                'Pairs that change roads are on links such as "N3 to N1". Between two freeways their lengths are '
                "estimates, and so are their speeds from M04A and their travel times from M05A."
            )
        elif start.direction == end.direction and start.km_to(end) > 0:
            rows.append({**row, **place, "kind": "probe", "length_km": start.km_to(end)})
    if len(rows) < len(ids):
        report.note(f"{len(ids) - len(rows)} U-turns and ramps have no place on a road, and were left out.")
    return pl.DataFrame(rows, infer_schema_length=None).with_row_index("row", 1) if rows else None


def _link_km(start: _Gantry, end: _Gantry, gantries: Collection[_Gantry]) -> float:
    """An elevated road has the kilometres of the one below. Other roads meet halfway to the next gantries."""
    alongside = start.road.removesuffix(_SUFFIXES["H"]) == end.road.removesuffix(_SUFFIXES["H"])
    if alongside and start.direction == end.direction and start.km_to(end) > 0:
        return start.km_to(end)
    onward = [start.km_to(other) for other in gantries if other[:3] == start[:3]]
    before = [other.km_to(end) for other in gantries if other[:3] == end[:3]]
    halves = (min((km / 2 for km in side if km > 0), default=_LONE_GANTRY_KM) for side in (onward, before))
    return round(sum(halves), 2)
