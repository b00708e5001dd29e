"""The Korea Expressway list of sections ("conzones"), as probes in driving order."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import polars as pl

from storage.formats.agencies.positional_table import field
from storage.formats.parsing.values import parse_numbers
from storage.formats.report import ReadReport

SECTION, LENGTH = "콘존id", "콘존길이"
_TO_THE_END, _TO_THE_START = "E", "S"


def parse_sections(rows: pl.DataFrame, headings: list[str]) -> pl.DataFrame:
    """Parse a batch of the list of sections."""
    section = field(headings, SECTION)
    rows = rows.select(
        "row",
        detector_id=section,
        road=field(headings, "노선번호").fill_null(section.str.head(4)).str.zfill(4),
        direction=field(headings, "기점종점방향구분코드")
        .fill_null(section.str.slice(6, 1))
        .str.to_uppercase(),
        metres=field(headings, LENGTH).str.replace(r"^(\d{1,3})[,. ](\d{3}([.,]\d\d?)?)$", "${1}${2}"),
        lanes=field(headings, "차로수"),
        name=field(headings, "콘존명"),
        start=field(headings, "시작노드id").str.zfill(4),
        end=field(headings, "종료노드id").str.zfill(4),
        order=field(headings, "노선구성순번").cast(pl.Float64, strict=False),
    )
    return rows.with_columns(length_km=parse_numbers(rows["metres"], None) / 1000).drop("metres")


def sections_as_probes(lists: Iterable[pl.DataFrame], report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors from parsed sections, or return None if none is usable.

    Positions count from the road's start, so they decrease on the carriageway that runs toward the start.
    """
    if not (frames := list(lists)):
        return None
    every = pl.concat(frames).unique("detector_id", keep="last", maintain_order=True)
    sections = every.filter(
        pl.col("length_km").is_between(0, 1000, closed="right"),
        pl.col("direction").is_in([_TO_THE_END, _TO_THE_START]),
        pl.col("detector_id").is_not_null(),
    )
    if left_out := every.height - sections.height:
        report.note(f"{left_out:,} sections without a length or a direction were left out.")
    if sections.is_empty():
        return None
    report.note(
        "Positions are the sections' lengths added up. Direction E is to the road's end, S to its start."
    )
    ordered = pl.concat(map(_in_driving_order, sections.partition_by("road", "direction")))
    length, ascending = pl.col("length_km"), pl.col("direction") == _TO_THE_END
    position = pl.when(ascending).then(length.cum_sum() - length).otherwise(length.cum_sum(reverse=True))
    return ordered.drop("start", "end", "order").with_columns(
        kind=pl.lit("probe"), ascending=ascending, position_km=position.over("road", "direction").round(3)
    )


def _in_driving_order(carriageway: pl.DataFrame) -> pl.DataFrame:
    """Order sections by the nodes that they share, since some carriageways are numbered backwards or with ties."""
    backwards = carriageway["direction"][0] == _TO_THE_START
    waiting = carriageway.sort("order", "detector_id", descending=[False, backwards]).to_dicts()
    if _count_shared_nodes(waiting[::-1]) > _count_shared_nodes(waiting):
        waiting.reverse()
    chain = [waiting.pop(0)]
    while waiting:
        following = (
            index for index, section in enumerate(waiting) if _count_shared_nodes([chain[-1], section])
        )
        chain.append(waiting.pop(next(following, 0)))
    return pl.DataFrame(chain, schema=carriageway.schema)


def _count_shared_nodes(sections: list[dict[str, Any]]) -> int:
    return sum(one["end"] is not None and one["end"] == other["start"] for one, other in pairwise(sections))
