"""OSRM's segment speed file: from node, to node and whole km/h, with no header."""

import polars as pl

from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.opening import RecognisedFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import as_text
from storage.formats.report import ReadReport

_NODES = ["from_node", "to_node"]


def read_node_pairs(file: InputFile, options: ReadOptions) -> pl.DataFrame:
    """Read the table that maps detectors to OSRM segments: `detector_id`, `from_node`, `to_node`.

    A detector may have many pairs of nodes, but a pair may have only one detector.
    """
    report = ReadReport()
    with RecognisedFile(file, options, "node_pairs").cells(report) as cells:
        rows = cells.read_all("node_pairs", report)
    report.require_all_rows(file.name)
    pairs = rows.select(
        "row", as_text(rows["detector_id"]), *(as_text(rows[n]).cast(pl.UInt64, strict=False) for n in _NODES)
    )
    if (unreadable := pairs.filter(pl.any_horizontal(pl.all().is_null()))).height:
        raise InputError(
            f"{file.name}, row {unreadable['row'][0]}: needs a detector and two whole node numbers. "
            "A spreadsheet rounds long numbers, so keep them as text there."
        )
    pairs = pairs.unique(["detector_id", *_NODES], maintain_order=True)
    if (shared := pairs.filter(~pl.struct(_NODES).is_first_distinct())).height:
        raise InputError(
            f"{file.name}, row {shared['row'][0]}: another detector has this pair of nodes. Keep one."
        )
    return pairs.drop("row")


def segment_speeds(pairs: pl.DataFrame, speeds: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of the segment speed file. `speeds` has one row for each detector.

    Speeds are at least 1 km/h, because OSRM takes 0 to mean that the road is closed.
    """
    speed = pl.col("speed_kmh").round().clip(1).cast(pl.Int32)
    return pairs.join(speeds, on="detector_id", maintain_order="left").select(*_NODES, speed)
