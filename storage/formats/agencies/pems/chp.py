"""The California Highway Patrol's incidents, as the PeMS clearinghouse gives them by the day or the month."""

import csv
import io
import re
from collections.abc import Iterator

import polars as pl

from sections.errors import InputError
from sections.network.elements import KM_PER_MILE
from sections.network.placing import Location
from storage.formats import limits
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.rows import TimeRewriter
from storage.formats.containers.streams import open_stream
from storage.formats.containers.text import text_blocks
from storage.formats.options import ReadOptions
from storage.formats.parsing.times import TimeReader
from storage.formats.report import ReadReport
from storage.formats.road_events import (
    EventList,
    Period,
    RoadEvent,
    clean_text,
    describe,
    to_number,
    to_point,
)

_DATE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}"
_INCIDENT = re.compile(rf'[\s"]*[0-9]+(?:\.0)?[ "]*([,;\t|])[ "]*[A-Z]{{4}}[ "]*\1[^,;\t|]*\1[ "]*{_DATE}')
_DETAIL = re.compile(rf"[0-9]{{7,9}},[0-9]{{7,10}},{_DATE} [0-9:]+,")
_FIELDS, _FIELDS_AFTER_TEXT = 20, 11
_LONGEST_MIN = 366 * 1440
_ROADWORKS = ("CZP", "MZP")
"""The codes of a patrol that guards a construction or a maintenance zone."""
_CLOSURE = "CLOSURE"


def is_chp_file(sample: FileSample) -> bool:
    """Tell whether a file holds incidents, or the dispatchers' notes that are downloaded with them."""
    return _delimiter(sample) is not None or (bool(sample.lines) and bool(_DETAIL.match(sample.lines[0])))


def read_incidents(sample: FileSample, options: ReadOptions, report: ReadReport) -> EventList:
    """Read the incidents. Their durations are known only afterwards, and they do not count closed lanes."""
    name = sample.file.name
    if (delimiter := _delimiter(sample)) is None:
        report.note("It holds the dispatchers' notes in free text, which Roadcast does not use.")
        return EventList()
    records = dict(_records(sample, delimiter, options))
    report.rows += len(records)
    rows = pl.DataFrame(
        [(row, fields[3 if len(fields) > 3 else 0], len(fields)) for row, fields in records.items()],
        schema={"row": pl.UInt32, "time": pl.String, "width": pl.Int64},
        orient="row",
    )
    is_short = pl.col("width") < _FIELDS - 2  # a spreadsheet drops the last two if they are empty
    report.reject("short row", rows.filter(is_short).select("row", "time"), "Download the file again.")
    whole = rows.filter(~is_short).drop("width")
    rows = whole.with_columns(
        TimeRewriter(name, options, lambda: iter([whole]), "mdy").rewrite(whole, report)
    )
    rows = TimeReader(name, options.timezone, report, series=None, by_wall_clock=True).read_all(rows)
    report.require_usable_rows(name)
    return EventList([_event(records[row], start_s) for row, start_s in rows.select("row", "time_s").rows()])


def _delimiter(sample: FileSample) -> str | None:
    return next((found[1] for line in sample.lines if (found := _INCIDENT.match(line))), None)


def _records(sample: FileSample, delimiter: str, options: ReadOptions) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line, without blank lines and any headings above the data."""
    name, has_begun = sample.file.name, False
    with open_stream(sample.file) as stream:
        for first, block in text_blocks(name, stream or io.BytesIO(), options.encoding):
            for row, line in enumerate(block.decode(errors="replace").split("\n"), first):
                limits.require_events(name, row)
                has_begun = has_begun or bool(_INCIDENT.match(line))
                if has_begun and line.strip(f'{delimiter}" \r'):
                    try:
                        yield row, next(csv.reader([line.replace("\r", "")], delimiter=delimiter))
                    except csv.Error as error:
                        raise InputError(
                            f"{name}, row {row}: damaged ({error}). Download it again."
                        ) from None


def _event(fields: list[str], start_s: int) -> RoadEvent:
    # The location is free text, and a comma in it is not quoted. The fields after it are counted from the end.
    while len(fields) > _FIELDS and not fields[-1].strip() and to_number(fields[-_FIELDS_AFTER_TEXT - 1]):
        fields = fields[:-1]
    fields = fields + [""] * (_FIELDS - len(fields))
    latitude, longitude, *_, road, direction, _, postmile, _, minutes = fields[-_FIELDS_AFTER_TEXT:]
    position_mi, duration_min = to_number(postmile), to_number(minutes)
    end_s = None
    if duration_min is not None and 0 <= duration_min <= _LONGEST_MIN:
        end_s = start_s + round(duration_min * 60)
    kind = fields[4].strip()
    return RoadEvent(
        clean_text(fields[0].removesuffix(".0")) or "",
        Location(
            tuple(filter(None, [clean_text(road.strip().removesuffix(".0"))])),
            clean_text(direction),
            None if position_mi is None else position_mi * KM_PER_MILE,
            line=to_point(longitude, latitude),
        ),
        (Period(start_s, end_s),),
        "some" if kind.startswith(_CLOSURE) and end_s else 0,
        is_unplanned=not kind.startswith(_ROADWORKS),
        description=describe(kind, ",".join(fields[5 : -_FIELDS_AFTER_TEXT - 3])),
        end_known_s=end_s,
    )
