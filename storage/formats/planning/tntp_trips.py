"""Matrices in TNTP form: "Origin 1", then entries such as "2 : 100.0;"."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from sections.arrays import Floats
from sections.errors import InputError
from storage.formats.exports.output import whole_file
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.planning.source import Warn
from storage.formats.planning.tntp_text import TntpText, fields_of, number, read_text
from storage.formats.report import listed, shown

_ORIGIN = re.compile(r"origin[\s:]*([^\s:;,]+)[\s;,]*", re.IGNORECASE)
_ENTRY = re.compile(r"([^\s:;,]+)\s*:\s*([^\s:;]+)[\s;,]*")
_ENTRIES_IN_A_LINE = 5
_TOTAL_WITHIN = 1e-3


def read_tntp_trips(file: InputFile, warn: Warn, encoding: str | None = None) -> pl.DataFrame:
    """`row`, `origin`, `destination` and `trips`."""
    text = read_text(file, encoding)
    schema = pl.Schema({"row": pl.UInt32(), "origin": pl.String(), "destination": pl.String()})
    columns = list(zip(*_entries(text), strict=True))
    if not columns:
        raise InputError(f"{file.name}: holds no trips. Give a TNTP matrix, such as Anaheim_trips.tntp.")
    rows = pl.DataFrame(columns, {**schema, "trips": pl.Float64()}, orient="col")
    total = float(rows["trips"].sum())
    stated = text.amount("TOTAL OD FLOW", total)
    if abs(total - stated) > max(_TOTAL_WITHIN * stated, 1):
        mismatch = f"{file.name}, <TOTAL OD FLOW>: says {stated:,.1f}, but the trips add up to {total:,.1f}"
        last = rows["origin"][-1]
        if total < stated and number(last) < text.amount("NUMBER OF ZONES") and not _ends_bare(text):
            raise InputError(
                f"{mismatch} and end at origin {last}. If it is cut short, copy it again; else correct the tag."
            )
        warn(f"{mismatch}. The tag was not used.")
    return rows


def write_tntp_trips(path: str, zones: Sequence[str], trips: Floats) -> None:
    if odd := [zone for zone in zones if not re.fullmatch("[1-9][0-9]*", zone)]:
        raise InputError(
            f'{path}: TNTP numbers its zones, so cannot hold "{listed(odd[:1])}". Write CSV or OMX.'
        )
    with whole_file(path) as stream:
        tags = f"<NUMBER OF ZONES> {len(zones)}\n<TOTAL OD FLOW> {float(trips.sum())!r}\n<END OF METADATA>\n"
        stream.write(tags.encode())
        for origin, row in zip(zones, trips.tolist(), strict=True):
            entries = [
                f"{to:>5} : {each!r};" for to, each in zip(zones, row, strict=True) if each or to == origin
            ]
            starts = range(0, len(entries), _ENTRIES_IN_A_LINE)
            lines = (" ".join(entries[start : start + _ENTRIES_IN_A_LINE]) + "\n" for start in starts)
            stream.write(f"\nOrigin {origin}\n{''.join(lines)}".encode())


def _ends_bare(text: TntpText) -> bool:
    """With the last zone as an origin that has no trips."""
    last = _ORIGIN.fullmatch(text.lines[-1][1])
    return last is not None and number(last[1]) == text.amount("NUMBER OF ZONES")


def _entries(text: TntpText) -> Iterator[tuple[int, str, str, float]]:
    origin = None
    for line, data in text.lines:
        if opening := _ORIGIN.match(data):
            origin, data = opening[1], data[opening.end() :]
        if origin is None or _ENTRY.sub("", data).strip(" \t;,"):
            raise text.error(
                line,
                f'"{shown(data)}" is not part of a matrix. Write "Origin 1", then entries like "2 : 100;".',
            )
        for destination, spelled in _ENTRY.findall(data):
            trips = number(fields_of(f"0 {spelled.rstrip(',')}")[-1] if "," in spelled[1:] else spelled)
            if not 0 <= trips < LARGEST_NUMBER:
                raise text.error(line, f'"{shown(spelled)}" trips. Write a plain number of zero or more.')
            yield line, origin, destination, trips
