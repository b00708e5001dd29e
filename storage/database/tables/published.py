"""Reading published forecasts back: for the dashboard and the API, for routing, and as tables to export."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import numpy as np
import polars as pl
from sqlalchemy import Connection

from sections.arrays import Floats, Ints, Packed
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOT_S, Clock, slot_of
from sections.measures import FLOW, MISSING, SPEED
from sections.methods.contract import SpeedScenarios
from sections.routing.travel_times import NetworkSpeeds
from storage.database import driver_cursor
from storage.database.binary_copy import decode_arrays
from storage.database.connection import fetch_dicts, fetch_rows, fetch_scalar
from storage.database.tables.cycles import CONGESTION_PROBABILITY
from storage.database.tables.models import load_travel_range_scale
from storage.database.tables.network import StoredNetwork

RangeSource = Literal["scenarios", "speed_ranges"]
"""What a trip's range is driven through: whole scenarios, or the ends of all detectors' ranges at once."""
CycleKind = Literal["speeds", "flows", "travel-times"]
OutlookKind = Literal["speed-outlook", "travel-time-outlook"]
ForecastKind = CycleKind | OutlookKind

NO_OUTLOOK = "There is no outlook yet. Make one with `roadcast daily`."
MODELLED = "modelled"
"""The one column of values that is true or false."""
_OUTLOOK_BATCH = 200
"""How many detectors or routes of the outlook are read at once."""


@dataclass(frozen=True)
class ForecastView:
    """A public view that has a row for each detector or route and each time."""

    name: str
    key: str
    """The column that identifies the detector or route."""
    time: str
    units: Mapping[str, str]
    """The columns of values, each with its units."""

    def fill_arrays(
        self, arrays: Mapping[str, Floats], table: pl.DataFrame, slots: Sequence[int], ids: Sequence[str]
    ) -> None:
        """Copy a table of this view into an array (slot, id) for each column of values. `slots` are sorted."""
        rows = np.searchsorted(slots, table[self.time].dt.epoch("s").to_numpy() // SLOT_S)
        columns = table[self.key].cast(pl.Enum(ids)).to_physical().to_numpy()
        for name, array in arrays.items():
            array[rows, columns] = table[name].to_numpy()


_SPEEDS = dict.fromkeys(["speed_kmh", "speed_p10_kmh", "speed_p90_kmh"], SPEED.units)
_FLOWS = dict.fromkeys(["flow", "flow_p10", "flow_p90"], FLOW.units)
_MINUTES = dict.fromkeys(["minutes", "minutes_p10", "minutes_p90"], "min")
VIEWS: Mapping[ForecastKind, ForecastView] = {
    "speeds": ForecastView(
        "speed_forecasts",
        "detector_id",
        "target_time",
        _SPEEDS | {"congestion_probability": "1", "usual_speed_kmh": SPEED.units, MODELLED: "1"},
    ),
    "flows": ForecastView("flow_forecasts", "detector_id", "target_time", _FLOWS),
    "travel-times": ForecastView(
        "travel_time_forecasts",
        "route_id",
        "depart_at",
        _MINUTES | {"free_flow_minutes": "min", MODELLED: "1"},
    ),
    "speed-outlook": ForecastView("speed_outlook", "detector_id", "target_time", _SPEEDS),
    "travel-time-outlook": ForecastView("travel_time_outlook", "route_id", "depart_at", _MINUTES),
}


@dataclass(frozen=True)
class PublishedCycle:
    """The record of a cycle that did not fail. Running the cycle again changes `finished_at`."""

    issued_at: datetime
    finished_at: datetime
    method: str
    stale: bool

    @property
    def slot(self) -> int:
        return slot_of(self.issued_at)


def find_published_cycle(connection: Connection, issued_at: datetime | None = None) -> PublishedCycle | None:
    """Return the cycle issued at `issued_at`, by default the newest; None if it is absent or failed.

    A cycle that was made in advance is found only by its issue time.
    """
    found = fetch_rows(
        connection,
        """SELECT issued_at, finished_at, method, stale FROM internal.cycles
           WHERE status <> 'failed' AND (:at IS NULL AND NOT in_advance OR issued_at = :at)
           ORDER BY issued_at DESC LIMIT 1""",
        at=issued_at,
    )
    return PublishedCycle(*found[0]) if found else None


def load_speeds(
    connection: Connection, network: StoredNetwork, issue: PublishedCycle, indices: Sequence[int]
) -> Floats:
    """Return the forecast, p10 and p90 speeds of the detectors at `indices` in the network.

    The shape is (3, detector, step), in km/h, with NaN where there is no forecast.
    """
    packed = _load_arrays(connection, network, issue, indices, ["speed", "p10", "p90"])
    return SPEED.unpack(packed).transpose(1, 0, 2)


def load_congestion_probabilities(
    connection: Connection, network: StoredNetwork, issue: PublishedCycle, indices: Sequence[int]
) -> Floats:
    """Return the probabilities of congestion as (detector, step), with NaN where the method gave none."""
    return CONGESTION_PROBABILITY.unpack(
        _load_arrays(connection, network, issue, indices, ["congestion"])[:, 0]
    )


def load_usual_speeds(
    connection: Connection, network: StoredNetwork, issue: PublishedCycle, indices: Sequence[int]
) -> Floats:
    """Return the usual speeds that a cycle stored, as (detector, step) in km/h, with NaN where it has none."""
    return SPEED.unpack(_load_arrays(connection, network, issue, indices, ["usual"])[:, 0])


def _load_arrays(
    connection: Connection,
    network: StoredNetwork,
    issue: PublishedCycle,
    indices: Sequence[int],
    columns: Sequence[str],
) -> Packed:
    """Return array columns of internal.speeds as (detector, column, step), with MISSING where there are none."""
    found = fetch_rows(
        connection,
        f"""SELECT place - 1, {" || ".join(f"array_send({column})" for column in columns)}
            FROM unnest(CAST(:keys AS integer[])) WITH ORDINALITY AS wanted (detector_key, place)
            JOIN internal.speeds USING (detector_key) WHERE issued_at = :at AND {columns[0]} IS NOT NULL""",
        keys=network.keys[list(indices)].tolist(),
        at=issue.issued_at,
    )
    packed = np.full((len(indices), len(columns), HORIZON_SLOTS), MISSING, np.int16)
    arrays = decode_arrays(b"".join(data for _, data in found), "i2", HORIZON_SLOTS)
    packed[[place for place, _ in found]] = arrays.reshape(-1, len(columns), HORIZON_SLOTS)
    return packed


def load_modelled_steps(connection: Connection, issue: PublishedCycle, detector_keys: Ints) -> range:
    """Return the steps from the first to the last at which any of some detectors has a modelled speed."""
    ((first, stop),) = fetch_rows(
        connection,
        """SELECT min(modelled_first), max(modelled_stop) FROM internal.speeds
           WHERE issued_at = :at AND detector_key = ANY(:keys) AND modelled_stop > 0""",
        at=issue.issued_at,
        keys=detector_keys.tolist(),
    )
    return range(first or 0, stop or 0)


def load_bottlenecks(connection: Connection, issue: PublishedCycle) -> list[dict[str, Any]]:
    """Return a cycle's bottlenecks with their locations, the earliest first."""
    return fetch_dicts(
        connection,
        """SELECT detector_id, road, direction, position_km, name, starts_at, ends_at, queue_km, delay_min,
                  probability, usual_delay_min, unusual, modelled
           FROM bottlenecks JOIN detectors USING (detector_id) WHERE issued_at = :at
           ORDER BY starts_at, delay_min DESC, detector_id""",
        at=issue.issued_at,
    )


def load_matches(
    connection: Connection, issue: PublishedCycle, local_section: str, global_section: str
) -> list[dict[str, Any]]:
    """Return the past dates that a local section was matched to, by rank."""
    return fetch_dicts(
        connection,
        """SELECT rank, matched_date, day_type, weather, distance, weight FROM matches m
           LEFT JOIN date_list d ON d.section_id = :global_section AND d.date = matched_date
           WHERE issued_at = :at AND m.section_id = :local_section ORDER BY rank""",
        at=issue.issued_at,
        local_section=local_section,
        global_section=global_section,
    )


def load_section_notes(connection: Connection, issue: PublishedCycle, global_section: str) -> list[str]:
    """Return a global section's notes in a cycle, starting with its error if it failed."""
    query = """SELECT note FROM internal.cycle_sections, unnest(error || notes) AS note
               WHERE issued_at = :at AND section_id = :section_id AND note IS NOT NULL"""
    return [note for (note,) in fetch_rows(connection, query, at=issue.issued_at, section_id=global_section)]


def load_cycle_speeds(
    connection: Connection, network: StoredNetwork, issue: PublishedCycle
) -> tuple[NetworkSpeeds, RangeSource]:
    """Return a cycle's speeds, through which any route can be driven, and what the ranges of trips come from.

    Only the newest cycle's scenarios are kept. Any other cycle is driven through its stored speeds.
    """
    found = fetch_rows(
        connection,
        "SELECT detector_keys, free_flow, speeds FROM internal.scenarios WHERE issued_at = :at",
        at=issue.issued_at,
    )
    if not found:
        return _load_speeds_without_scenarios(connection, network, issue), "speed_ranges"
    parts = []
    for keys, free_flow, speeds in found:
        indices = network.indices_for_keys(np.frombuffer(keys, "<i4"))
        in_service = indices >= 0
        scenarios = np.frombuffer(speeds, "<i2").reshape(-1, len(indices), HORIZON_SLOTS)[:, in_service]
        parts.append(
            (indices[in_service], SpeedScenarios(scenarios, np.frombuffer(free_flow, "<i2")[in_service]))
        )
    range_scale = load_travel_range_scale(connection, issue.issued_at)
    return NetworkSpeeds(network.road_map, parts, range_scale), "scenarios"


def _load_speeds_without_scenarios(
    connection: Connection, network: StoredNetwork, issue: PublishedCycle
) -> NetworkSpeeds:
    """Return a cycle's speeds, with every detector's p10 and every detector's p90 in place of the scenarios.

    Format 1 stored no free-flow speeds, so there each detector's highest forecast speed stands in.
    """
    # A silent detector of a section that did not fail is listed too, so that it borrows its neighbour's speeds.
    found = fetch_rows(
        connection,
        """SELECT d.detector_key, coalesce(s.free_flow, (SELECT max(each) FROM unnest(s.speed) AS each), :missing)
           FROM internal.detectors d
           LEFT JOIN internal.speeds s ON s.detector_key = d.detector_key AND s.issued_at = :at
           WHERE d.detector_key = ANY(:keys) AND d.kind <> 'gate' AND (s.speed IS NOT NULL OR d.global_section IN (
               SELECT section_id FROM internal.cycle_sections WHERE issued_at = :at AND error IS NULL))""",
        at=issue.issued_at,
        keys=network.keys.tolist(),
        missing=int(MISSING),
    )
    indices = network.indices_for_keys(np.array([key for key, _ in found], np.int64))
    free_flow = np.array([speed for _, speed in found], np.int16)
    # Each end appears twice, so that the 10% and 90% quantiles of the trips are the ends themselves.
    speeds = SPEED.pack(load_speeds(connection, network, issue, indices.tolist()))[[0, 1, 1, 2, 2]]
    return NetworkSpeeds(network.road_map, [(indices, SpeedScenarios(speeds, free_flow))])


def load_issue_times(connection: Connection, first: datetime, stop: datetime) -> list[datetime]:
    """Return the issue times of the cycles that did not fail, from `first` up to but excluding `stop`."""
    query = """SELECT issued_at FROM internal.cycles
               WHERE status <> 'failed' AND issued_at >= :first AND issued_at < :stop ORDER BY 1"""
    return [time for (time,) in fetch_rows(connection, query, first=first, stop=stop)]


def load_forecast_arrays(
    connection: Connection, kind: CycleKind, issue: PublishedCycle, timezone: str, ids: Sequence[str]
) -> Mapping[str, Floats]:
    """Return one cycle's forecasts as an array (step, id) for each column of values, with NaN where there is none."""
    view, table = VIEWS[kind], load_forecast_table(connection, kind, issue.issued_at, timezone, ids)
    arrays = {name: np.full((HORIZON_SLOTS, len(ids)), np.nan) for name in view.units}
    view.fill_arrays(arrays, table, range(issue.slot, issue.slot + HORIZON_SLOTS), ids)
    return arrays


def load_forecast_table(
    connection: Connection,
    kind: CycleKind,
    issued_at: datetime,
    timezone: str,
    ids: Sequence[str] | None = None,
) -> pl.DataFrame:
    """Return one cycle's forecasts as a table. `ids` selects detectors or routes.

    The table has the view's columns, and for every kind `horizon_min`, which is 5 for the first step.
    """
    view = VIEWS[kind]
    condition = f"issued_at = %(at)s AND (%(all)s OR {view.key} = ANY(%(ids)s))"
    table = _read_view(
        connection, view, timezone, condition, at=issued_at, all=ids is None, ids=list(ids or ())
    )
    issued_s = pl.lit(int(issued_at.timestamp()), pl.Int64)
    return table.select(
        _zoned(issued_s, timezone).alias("issued_at"),
        view.key,
        view.time,
        ((pl.col(view.time).dt.epoch("s") - issued_s) // 60 + SLOT_MIN).alias("horizon_min"),
        *view.units,
    )


def has_outlook(connection: Connection) -> bool:
    return bool(fetch_scalar(connection, "SELECT EXISTS (SELECT FROM speed_outlook)"))


def load_outlook_slots(
    connection: Connection, kind: OutlookKind, clock: Clock, ids: Sequence[str], span: range
) -> list[int]:
    """Return the slots within `span` at which any of these detectors or routes has an outlook, in order."""
    view = VIEWS[kind]
    found = fetch_rows(
        connection,
        f"""SELECT {view.time} FROM {view.name}
            WHERE {view.key} = ANY(:ids) AND {view.time} >= :first AND {view.time} < :stop GROUP BY 1 ORDER BY 1""",
        ids=list(ids),
        first=clock.time(span.start),
        stop=clock.time(span.stop),
    )
    return [slot_of(time) for (time,) in found]


def load_outlook_tables(
    connection: Connection, kind: OutlookKind, clock: Clock, ids: Sequence[str], span: range
) -> Iterator[pl.DataFrame]:
    """Yield the outlook within the slots of `span`, as at least one table. Each has some of the `ids`, whole."""
    view = VIEWS[kind]
    condition = f"{view.key} = ANY(%(ids)s) AND {view.time} >= %(first)s AND {view.time} < %(stop)s"
    first, stop = clock.time(span.start), clock.time(span.stop)
    for start in range(0, max(len(ids), 1), _OUTLOOK_BATCH):
        some = list(ids[start : start + _OUTLOOK_BATCH])
        yield _read_view(connection, view, clock.timezone, condition, ids=some, first=first, stop=stop)


def _read_view(
    connection: Connection, view: ForecastView, timezone: str, condition: str, **parameters: object
) -> pl.DataFrame:
    """Return the id, the time and the values of the rows that meet a condition, sorted by id and time."""
    columns = ", ".join(f"{name}::text" if name == MODELLED else name for name in view.units)
    query = f"""COPY (SELECT {view.key}, date_part('epoch', {view.time})::bigint, {columns}
                      FROM {view.name} WHERE {condition})
                TO STDOUT (FORMAT csv, FORCE_QUOTE ({view.key}))"""
    with driver_cursor(connection) as cursor:
        cursor.copy_expert(cursor.mogrify(query, parameters), text := io.BytesIO())
    values = {name: pl.Boolean if name == MODELLED else pl.Float64 for name in view.units}
    schema = {view.key: pl.String, view.time: pl.Int64} | values
    table = (
        pl.read_csv(text.getvalue(), has_header=False, schema=schema)
        if text.tell()
        else pl.DataFrame(schema=schema)
    )
    return table.sort(view.key, view.time).with_columns(_zoned(pl.col(view.time), timezone))


def _zoned(seconds: pl.Expr, timezone: str) -> pl.Expr:
    return pl.from_epoch(seconds).dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
