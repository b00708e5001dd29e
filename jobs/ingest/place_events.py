"""Placing a file's closures and incidents on the network, and reporting those that fall on no road."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from jobs.ingest.event_updates import PlacedEvent, time_in_id
from sections.network.placing import Location, OffRoadError, Place, RoadLocator, beyond_detectors
from sections.wording import printable
from storage.formats import ReadReport
from storage.formats.report import OFF_ROAD
from storage.formats.road_events import RoadEvent
from storage.formats.tables.closures import leaves_a_row

_EXAMPLES = 3


def place_events(events: Sequence[RoadEvent], locator: RoadLocator, report: ReadReport) -> list[PlacedEvent]:
    """Return each event with its places. One without an id gets an id made of its start and place.

    An event that has no place is kept too, since it may end or replace one that is stored.
    """
    placed: list[PlacedEvent] = []
    examples: list[str] = []
    for event in events:
        places: list[Place] = []
        is_wanted = leaves_a_row(event, report)
        if is_wanted or not event.event_id:
            try:
                places = locator.place(event.location)
            except OffRoadError as error:
                report.leave_out(OFF_ROAD, is_wanted)
                if is_wanted and len(examples) < _EXAMPLES:
                    examples.append(_describe(event.event_id, event.location, str(error)))
        if event.event_id:
            placed.append(
                (event if places else replace(event, location=Location(), description=None), places)
            )
        elif event.periods:
            placed += [(replace(event, event_id=_made_id(event, place)), [place]) for place in places]
    _report_off_road(report, report.left_out[OFF_ROAD], examples)
    return placed


def respell_incidents(incidents: pl.DataFrame, locator: RoadLocator, report: ReadReport) -> pl.DataFrame:
    """Spell a plain table's roads and directions as the detectors do. Rows on no road are reported, and stay."""
    parts, examples, count = [], [], 0
    for (road, direction), rows in incidents.with_row_index().group_by(
        "road", "direction", maintain_order=True
    ):
        try:
            carriageway = locator.named_carriageway(str(road), str(direction))
        except OffRoadError as error:
            off, cause = rows, str(error)
            parts.append(rows)
        else:
            along_km = pl.col("position_km") * carriageway.sign
            off = rows.filter(~along_km.is_between(carriageway.first_km, carriageway.last_km))
            cause = beyond_detectors(carriageway)
            parts.append(
                rows.with_columns(road=pl.lit(carriageway.road), direction=pl.lit(carriageway.direction))
            )
        count += off.height
        examples += [
            (index, _describe(incident_id, Location((str(road),), str(direction), km), cause))
            for index, incident_id, km in off.head(_EXAMPLES)
            .select("index", "incident_id", "position_km")
            .rows()
        ]
    _report_off_road(report, count, [text for _, text in sorted(examples)[:_EXAMPLES]])
    return pl.concat(parts).sort("index").drop("index") if parts else incidents


def _report_off_road(report: ReadReport, count: int, examples: list[str]) -> None:
    if count:
        more = f"; and {count - len(examples):,} more" if count > len(examples) else ""
        report.off_road = f"{OFF_ROAD}: {count:,} ({'; '.join(examples)}{more})"


def _describe(event_id: str, location: Location, cause: str) -> str:
    words = [*location.roads[:1], location.direction or ""]
    if location.start_km is not None:
        words.append(f"km {round(location.start_km, 1):g}")
    elif location.line:
        words.append("at {1:.4f}, {0:.4f}".format(*location.line[0]))
    where = printable(" ".join(filter(None, words)), 80)
    name = f'"{printable(event_id)}"' if event_id else ""
    return f"{', '.join(filter(None, (name, where))) or 'one'}: {cause}"


def _made_id(event: RoadEvent, place: Place) -> str:
    """Make an id of the event's own facts, so that loading a file twice does not double it."""
    return f"{time_in_id(event.periods[0].start_s)}/{place.road}/{place.direction}/{round(place.position_km, 3):g}"
