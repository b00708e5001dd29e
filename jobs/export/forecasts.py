"""`export --forecasts`: stored forecasts for spreadsheets, maps and routers."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from jobs.runtime.snapshot import take_snapshot
from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from sections.network.elements import Detector
from storage.database.tables.published import (
    NO_OUTLOOK,
    VIEWS,
    CycleKind,
    ForecastKind,
    OutlookKind,
    find_published_cycle,
    has_outlook,
    load_forecast_table,
    load_issue_times,
    load_outlook_tables,
)
from storage.formats import write_table
from storage.formats.exports.geojson import Json, detector_geometry, forecast_features, line_geometry
from storage.formats.exports.osrm import segment_speeds
from storage.formats.exports.output import open_atomic


@dataclass(frozen=True)
class ForecastSelection:
    """Which stored cycles to export."""

    kind: CycleKind
    slots: range
    """The cycles issued within these slots are exported, unless only the newest is wanted."""
    only_newest: bool
    horizon_min: int | None


@dataclass(frozen=True)
class OutlookSelection:
    """Which part of the outlook to export."""

    kind: OutlookKind
    slots: range
    """The target times, or the departures."""


def export_forecasts(
    workspace: Workspace, path: str, choice: ForecastSelection | OutlookSelection, lines: bool = False
) -> int:
    """Write the forecasts as a table or as GeoJSON, and return the number of rows or features.

    With `lines`, a detector's feature is its stretch of road, and a route's runs to the very ends of the route.
    """
    tables = (
        _load_outlook(workspace, choice)
        if isinstance(choice, OutlookSelection)
        else _load_cycles(workspace, choice)
    )
    if not path.lower().endswith(".geojson"):
        return write_table(tables, path)
    places, count = _geometries(workspace, choice.kind, lines), 0
    with open_atomic(path) as stream:
        stream.write(b'{"type": "FeatureCollection", "features": [')
        for table in tables:
            for feature in forecast_features(table, VIEWS[choice.kind].key, places):
                stream.write(b"," * (count > 0) + b"\n" + json.dumps(feature, ensure_ascii=False).encode())
                count += 1
        stream.write(b"\n]}\n")
    return count


def export_osrm(workspace: Workspace, path: str, choice: ForecastSelection, pairs: pl.DataFrame) -> int:
    """Write one cycle as OSRM segment speeds, and return the number of segments.

    The segments of a detector without a forecast are left out.
    """
    known = [detector.detector_id for detector in workspace.require_network().detectors]
    if (unknown := pairs.filter(~pl.col("detector_id").is_in(known))).height:
        raise InputError(
            f'--osrm: the network has no detector "{unknown["detector_id"][0]}". Correct or remove it.'
        )
    (cycle,) = _load_cycles(workspace, choice)
    segments = segment_speeds(pairs, cycle)
    with open_atomic(path) as stream:
        segments.write_csv(stream, include_header=False)
    return segments.height


def _load_cycles(workspace: Workspace, choice: ForecastSelection) -> Iterator[pl.DataFrame]:
    with workspace.database.snapshot() as connection:
        span = (workspace.clock.time(slot) for slot in (choice.slots.start, choice.slots.stop))
        if choice.only_newest:
            times = [newest.issued_at] if (newest := find_published_cycle(connection)) else []
        else:
            times = load_issue_times(connection, *span)
        if not times:
            raise InputError(
                "There is no such forecast. Make one with `roadcast cycle`, or see the view cycles."
            )
        for time in workspace.progress.track(times, "Exporting", len(times)):
            cycle = load_forecast_table(connection, choice.kind, time, workspace.store.timezone)
            yield cycle if choice.horizon_min is None else cycle.filter(horizon_min=choice.horizon_min)


def _load_outlook(workspace: Workspace, choice: OutlookSelection) -> Iterator[pl.DataFrame]:
    with workspace.database.snapshot() as connection:
        if not has_outlook(connection):
            raise InputError(NO_OUTLOOK)
        network = workspace.network(connection)
        ids = sorted(network.indices if choice.kind == "speed-outlook" else network.route_keys)
        yield from load_outlook_tables(connection, choice.kind, workspace.clock, ids, choice.slots)


def _geometries(workspace: Workspace, kind: ForecastKind, lines: bool) -> dict[str, tuple[Json | None, Json]]:
    """Return the GeoJSON geometry and properties of each detector or route, by id."""
    snapshot = take_snapshot(workspace)
    detectors, layout = snapshot.network.detectors, snapshot.layout()

    def geometry(from_detector: str, to_detector: str, passed: list[Detector]) -> Json | None:
        if lines:
            return line_geometry(snapshot.network.road_map.line(from_detector, to_detector))
        return detector_geometry(passed)

    if VIEWS[kind].key == "detector_id":
        names = ("name", "road", "direction", "position_km")
        return {
            d.detector_id: (geometry(d.detector_id, d.detector_id, [d]), {n: getattr(d, n) for n in names})
            for d in detectors
            if d.kind != "gate"
        }
    return {
        route.route_id: (
            geometry(route.from_detector, route.to_detector, [detectors[index] for index in path.detectors]),
            {"name": route.name},
        )
        for route, path in zip(layout.routes, layout.paths, strict=True)
    }
