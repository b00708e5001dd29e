"""Taiwan's freeways, from the names of their toll gantries."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from itertools import islice
from pathlib import PurePath
from typing import NamedTuple

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.taiwan.gantry_list import ListedGantry, is_gantry_list, read_gantry_list
from storage.formats.agencies.taiwan.products import (
    MEASURES,
    add_detector_ids,
    field_names,
    first_tdcs_rows,
    is_demand,
    product_in_name,
    read_rows,
)
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import ESTIMATED_LENGTH

_BATCHES_FOR_A_NETWORK = 6
_SUFFIXES = {"F": "", "H": "-elevated"}
_LONE_GANTRY_KM = 2.0
"""How far a junction is taken to be from a gantry that has no neighbour beyond it."""


class _Gantry(NamedTuple):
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
    _Gantry(road='N1-elevated', direction='N', km=17.4)
    """
    if not (parts := re.fullmatch(r"(\d\d)(\D)(\d{4})(\D)", name)):
        return None
    number = int(parts[1])
    return _Gantry(f"N{number}{_SUFFIXES.get(parts[2], parts[2])}", parts[4], int(parts[3]) / 10)


def read_network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors.

    Every file lists every gantry, so each day's first and last file are enough. The Bureau's list of
    gantries adds coordinates and names. Without readings, the listed gantries are the detectors.
    """
    days: dict[str, list[InputFile]] = {}
    for file in files:
        day = re.search(r"(?i)M0\dA_\d{8}", PurePath(file.name).name)
        days.setdefault(day[0] if day else file.name, []).append(file)
    ids: set[str] = set()
    values: dict[str | None, list[pl.DataFrame]] = {product: [] for product in MEASURES}
    refusals = []
    lists = []
    for file in dict.fromkeys(file for day in days.values() for file in (day[0], day[-1])):
        try:
            sample = FileSample(file, options)
            if is_gantry_list(sample):
                lists.append(file)
                continue
            start = first_tdcs_rows(sample)
            if is_demand(file, start):
                continue
            with closing(
                read_rows(sample, start.delimiter, field_names(file, start), ReadReport())
            ) as batches:
                for rows in islice(batches, _BATCHES_FOR_A_NETWORK):
                    rows = add_detector_ids(rows, ReadReport())
                    ids.update(rows["detector_id"].unique())
                    if "value" in rows.columns and product_in_name(file) in values:
                        values[product_in_name(file)].append(_medians(rows))
        except InputError as error:  # `ingest` will name it, unless there is no network to ingest into
            refusals.append(error)
    if refusals and not ids:
        raise refusals[0]
    listed = {name: gantry for file in lists for name, gantry in read_gantry_list(file).items()}
    driven_km = _driven_km(values["M04A"], values["M05A"]) if values["M04A"] else None
    detectors = _detectors(ids or listed.keys(), driven_km, report)
    return _with_places(detectors, listed, report) if listed and detectors is not None else detectors


def _with_places(
    detectors: pl.DataFrame, listed: Mapping[str, ListedGantry], report: ReadReport
) -> pl.DataFrame:
    """Add coordinates and names. A pair lies at its upstream gantry, and is named for that gantry's road section.

    A name that marks an estimated length is kept.
    """
    unlisted = ListedGantry(None, None, "", "")
    places = [listed.get(name.partition("-")[0], unlisted) for name in detectors["detector_id"]]
    if unplaced := sum(place.latitude is None for place in places):
        report.note(f"{unplaced} detectors have no coordinates in the list of gantries.")
    names = pl.Series(
        [" - ".join(filter(None, (place.section_start, place.section_end))) or None for place in places],
        dtype=pl.String,
    )
    return detectors.with_columns(
        latitude=pl.Series([place.latitude for place in places], dtype=pl.Float64),
        longitude=pl.Series([place.longitude for place in places], dtype=pl.Float64),
        name=detectors["name"].fill_null(names) if "name" in detectors.columns else names,
    )


def _medians(rows: pl.DataFrame) -> pl.DataFrame:
    value = pl.col("value").cast(pl.Float64, strict=False)
    return rows.filter(value.is_between(1, 1e5)).group_by("detector_id").agg(value.median())


def _driven_km(seconds: list[pl.DataFrame], speeds_kmh: list[pl.DataFrame]) -> dict[str, float]:
    if not speeds_kmh:
        return {}
    both = _medians(pl.concat(seconds)).join(_medians(pl.concat(speeds_kmh)), on="detector_id")
    return {pair: round(time_s * speed_kmh / 3600, 2) for pair, time_s, speed_kmh in both.rows()}


def _detectors(
    ids: Collection[str], driven_km: Mapping[str, float] | None, report: ReadReport
) -> pl.DataFrame | None:
    """Turn gantries and gantry pairs into detectors.

    Pairs are probes. A single gantry is a loop, or, if there are probes too, a gate, which is on no route.

    Names do not give the length of a pair between two freeways. `driven_km` has the lengths that were
    measured. It is None if there are no travel times, which an estimated length would turn into wrong speeds.
    """
    ends = {name: [_gantry(end) for end in name.split("-")] for name in sorted(ids)}
    gantries = {gantry for its in ends.values() for gantry in its if gantry}
    has_pairs = any("-" in name for name in ids)
    rows: list[dict[str, object]] = []
    for name, its in ends.items():
        start, end = its[0], its[-1]
        if start is None or end is None:
            continue
        row: dict[str, object] = {"detector_id": name, "road": start.road, "direction": start.direction}
        row |= {"position_km": start.km, "ascending": start.ascending}
        if len(its) == 1:
            rows.append(row | {"kind": "gate" if has_pairs else "loop"})
            continue
        length_km = _named_km(start, end)
        if start.road != end.road:
            row |= {"road": f"{start.road} to {end.road}", "direction": f"{name[3:8]} to {name[12:]}"}
            report.note('Pairs that change roads are on links of their own, such as "N3 to N1".')
            if length_km is None and driven_km is None:
                length_km = _estimated_km(start, end, gantries)
                row["name"] = f"{row['road']} {ESTIMATED_LENGTH}"
                report.note("Links between freeways have rough lengths. M04A beside M05A would measure them.")
            length_km = length_km or (driven_km or {}).get(name)
        if length_km:
            rows.append(row | {"kind": "probe", "length_km": length_km})
    if left_out := len(ids) - len(rows):
        report.note(f"{left_out} U-turns, ramps and links of unknown length were left out.")
    return pl.DataFrame(rows, infer_schema_length=None).with_row_index("row", 1) if rows else None


def _named_km(start: _Gantry, end: _Gantry) -> float | None:
    """Return a pair's length from its gantries' names, if they give it.

    An elevated road has the kilometres of the one below.
    """
    alongside = start.road.removesuffix(_SUFFIXES["H"]) == end.road.removesuffix(_SUFFIXES["H"])
    return (
        start.km_to(end) if alongside and start.direction == end.direction and start.km_to(end) > 0 else None
    )


def _estimated_km(start: _Gantry, end: _Gantry, gantries: Collection[_Gantry]) -> float:
    """Estimate the length of a link between freeways, as if the roads met halfway to the next gantry of each."""
    onward = [start.km_to(other) for other in gantries if other[:2] == start[:2]]
    before = [other.km_to(end) for other in gantries if other[:2] == end[:2]]
    halves = (min((km / 2 for km in side if km > 0), default=_LONE_GANTRY_KM) for side in (onward, before))
    return round(sum(halves), 2)
