"""The PeMS lists of stations, from the clearinghouse or from the web site, as detectors."""

import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.headerless import first_rows
from storage.formats.agencies.rows import keep_agency_rows, read_site_list
from storage.formats.containers.by_content import open_cells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text, parse_numbers
from storage.formats.report import ReadReport

RAMPS = {"OR": "inflow", "FR": "outflow"}
_KINDS = {"ML": "loop", "CH": "loop"} | dict.fromkeys(RAMPS, "gate")
_TEXTS = {"id": "detector_id", "fwy": "road", "dir": "direction", "type": "type", "name": "name"}
_NUMBERS = {"abs_pm": "position_mi", "length": "length_mi"} | {
    name: name for name in ("lanes", "latitude", "longitude")
}
_NEEDED = {"id", "fwy", "abs_pm", "type"}
_WEB_TYPES = {
    **{"MAINLINE": "ML", "ONRAMP": "OR", "OFFRAMP": "FR", "CONVENTIONALHIGHWAY": "CH"},
    **{"HOV": "HV", "FWYFWY": "FF", "COLLDIST": "CD"},
}
"""The clearinghouse's code for each type that the web site spells out."""
_WEB_FREEWAY = r"^[A-Z]*[- ]?(?<road>[0-9]+[A-Z]?)[- ](?<direction>[NSEW])B?$"
"""The web site joins the road and its direction, as in I880-N or SR24-E."""


def is_station_list(sample: FileSample) -> bool:
    return set(sample.columns) >= _NEEDED


def read_network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors from the station lists among `files`, or return None if there are none."""
    samples = (FileSample(file, options) for file in files)
    lists = [sample.file for sample in samples if not first_rows(sample).rows and is_station_list(sample)]
    return read_detectors(lists, options, report) if lists else None


def read_detectors(lists: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame:
    """Merge station lists, the newest winning.

    A station that only older lists have is kept, since it has a history.
    """
    stations = pl.concat(_stations(file, options, report) for file in sorted(lists, key=_date))
    stations = stations.unique("detector_id", keep="last", maintain_order=True)
    if len(lists) > 1:
        report.note(f"Of {len(lists)} station lists, the newest that has a station describes it.")
    kind = pl.col("type").replace_strict(_KINDS, default=None)
    if others := sorted(stations.filter(kind.is_null())["type"].value_counts().rows()):
        report.note(
            "Connectors, carpool lanes and collector roads lie beside the mainline, and were left out: "
            f"{', '.join(f'{count} {name}' for name, count in others)}."
        )
    stations = stations.with_columns(kind=kind).drop_nulls("kind").drop("type")
    if stations.is_empty():
        raise InputError(f"{lists[0].name}: lists no mainline station or ramp with a postmile. Get it again.")
    backward = [str(road) for (road,), its in stations.group_by("road") if _is_measured_backward(its)]
    if backward:
        report.note(
            f"By their coordinates, postmiles grow to the south or west on {', '.join(sorted(backward))}."
        )
    return stations.with_columns(
        ascending=pl.col("direction").is_in(["N", "E"]) ^ pl.col("road").is_in(backward)
    )


def _date(file: InputFile) -> tuple[list[str], str]:
    return re.findall(r"\d{4}_\d\d_\d\d", PurePath(file.name).name), file.name


def _stations(file: InputFile, options: ReadOptions, report: ReadReport) -> pl.DataFrame:
    with open_cells(file, options) as cells:
        rows = read_site_list(cells, [*_TEXTS, *_NUMBERS], report)
    rows = rows.select(
        "row",
        *(as_text(rows[name]).alias(plain) for name, plain in _TEXTS.items()),
        *(parse_numbers(rows[name], cells.delimiter).alias(plain) for name, plain in _NUMBERS.items()),
    ).with_columns(pl.col("type", "direction").str.to_uppercase())
    freeway = pl.col("road").str.to_uppercase().str.extract_groups(_WEB_FREEWAY).struct
    rows = rows.with_columns(
        pl.col("type").str.replace_all("[^A-Z]", "").replace(_WEB_TYPES),
        road=freeway["road"].fill_null(pl.col("road")),
        direction=pl.col("direction").fill_null(freeway["direction"]),
    )
    rows = rows.with_columns(
        pl.col("detector_id", "road").str.strip_suffix(".0"),
        *(pl.when(pl.col(name).abs() < 10_000).then(name) for name in _NUMBERS.values()),
    )
    needed = pl.col("detector_id", "road", "type", "position_mi").is_not_null()
    placed = rows.select(pl.all_horizontal(needed, pl.col("direction").is_in(list("NSEW")))).to_series()
    left = keep_agency_rows(rows, placed, report, "station without a place", "detector_id")
    if left.height < rows.height:
        report.note(f"{rows.height - left.height} stations without a road, type or postmile were left out.")
    located = pl.col("latitude").is_between(30, 45) & pl.col("longitude").is_between(-126, -112)
    return left.with_columns(pl.when(located).then(pl.col("latitude", "longitude")))


def _is_measured_backward(road: pl.DataFrame) -> bool:
    """Tell whether a road's postmiles grow against the usual direction.

    Postmiles should grow to the north and east, but those of I-580 grow to the west.

    A road may well run across its signed direction, so only one that runs clearly against it counts.
    """
    places = road.select("position_mi", "latitude", "longitude").drop_nulls().to_numpy()
    if len(places) < 2 or np.ptp(places[:, 0]) < 1:
        return False
    north, east = np.polyfit(places[:, 0], places[:, 1:], 1)[0] * (1, np.cos(np.radians(places[0, 1])))
    return bool((north if road["direction"][0] in "NS" else east) < -0.7 * np.hypot(north, east) - 1e-4)
