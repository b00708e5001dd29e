"""Saving a forecast cycle, in one transaction."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from sections.arrays import Bools, Floats, Ints, Packed
from sections.clock import date_of
from sections.measures import MISSING, Measure
from sections.methods.contract import MatchedDate, SectionForecast
from sections.queues.bottlenecks import Bottlenecks
from sections.routing.travel_times import TravelTimes
from storage.database.binary_copy import (
    array_literal,
    copy_fields,
    copy_rows,
    timestamp_column,
    timestamp_field,
)
from storage.database.connection import Database, execute, execute_for_rows, fetch_scalar, lift_time_limits
from storage.database.tables.partitions import SPEED_TABLES, delete_forecast, publish_transaction

CLOCK_TOLERANCE = timedelta(minutes=1)
"""How far two machines' clocks may differ before a time counts as being in the future."""
CONGESTION_PROBABILITY = Measure("congestion_probability", "1", 1000, 1)
"""How a probability of congestion is stored."""
_FLOW_SCALE, _MAX_PACKED = 10, np.iinfo(np.int16).max

Columns = dict[str, NDArray[Any]]


def is_in_advance(issued_at: datetime, started_at: datetime) -> bool:
    """Tell whether a forecast was started before its issue time. Such a forecast is never the newest.

    Both times are by the forecasting machine's clock, so the database's clock plays no part.
    """
    return issued_at > started_at + CLOCK_TOLERANCE


@dataclass(frozen=True, eq=False)
class SectionOutcome:
    """One global section's part in a cycle: a forecast, or the error that prevented one."""

    section_id: str
    region: str
    detector_keys: Ints
    """The database keys of the section's loops and probes."""
    region_workers: int
    forecast: SectionForecast | None = None
    error: str | None = None
    data_until: datetime | None = None
    stale: bool = False
    worker: str | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class BottleneckRatings:
    """How each of a cycle's bottlenecks compares with the usual. The fields are named like their columns."""

    usual_delay_min: Floats
    unusual: Bools
    modelled: Bools


def step_spans(flags: Bools) -> Ints:
    """Return the first and stop step of each row's flags, as (row, 2). A row without any has zeros."""
    spans = np.column_stack([flags.argmax(axis=1), flags.shape[1] - flags[:, ::-1].argmax(axis=1)])
    return np.asarray(spans * flags.any(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class NetworkResults:
    """The results that need all sections' speeds together: travel times and bottlenecks."""

    route_keys: Ints
    travel_times: TravelTimes
    modelled_departures: Ints
    """(route, 2): the first and stop step of the departures that may meet a modelled queue."""
    bottlenecks: Bottlenecks
    ratings: BottleneckRatings
    bottleneck_keys: Ints
    """The key of the detector at the head of each bottleneck."""
    notes: Sequence[str]


@dataclass(frozen=True, eq=False)
class Cycle:
    """All that one cycle produced, ready to save."""

    issued_at: datetime
    method: str
    started_at: datetime
    sections: Sequence[SectionOutcome]
    own_notes: Sequence[str]
    model_id: int | None
    across: Future[NetworkResults]
    """A future, so that it is computed while PostgreSQL takes in the speeds."""
    in_advance: bool = False
    """Whether it was made before its issue time."""

    @property
    def notes(self) -> list[str]:
        return [*self.own_notes, *self.across.result().notes]

    @property
    def succeeded(self) -> list[tuple[SectionOutcome, SectionForecast]]:
        """The sections that have a forecast, each with its forecast."""
        return [(section, section.forecast) for section in self.sections if section.forecast is not None]

    @property
    def detector_count(self) -> int:
        """The number of detectors that have a forecast."""
        return sum(int((forecast.scenarios.free_flow != MISSING).sum()) for _, forecast in self.succeeded)

    @property
    def failure(self) -> str:
        """The reason to report when the cycle has no forecast."""
        no_readings = "no detector has reported a speed in the history_days before that time"
        return next(filter(None, (section.error for section in self.sections)), no_readings)

    @property
    def stale(self) -> bool:
        return any(section.stale for section in self.sections)

    @property
    def status(self) -> str:
        if not self.detector_count:
            return "failed"
        return "complete" if len(self.succeeded) == len(self.sections) else "partial"


def save_cycle(database: Database, cycle: Cycle, if_newest: Callable[[Connection], None]) -> None:
    """Save a cycle, replacing an earlier run of the same issue time.

    A run without any forecast does not replace a run that has one. If the cycle is the newest that has a
    forecast, `if_newest` is called in the same transaction.
    """
    with publish_transaction(database, cycle.issued_at, SPEED_TABLES) as connection:
        lift_time_limits(connection)
        # A server's own limit may be too short for `across`, whose kernels a new process may have to compile.
        execute(connection, "SET LOCAL idle_in_transaction_session_timeout = '5min'")
        earlier = fetch_scalar(
            connection, "SELECT status FROM internal.cycles WHERE issued_at = :at", at=cycle.issued_at
        )
        if earlier is not None:
            if earlier != "failed" and not cycle.detector_count:
                return
            delete_forecast(connection, cycle.issued_at, SPEED_TABLES)
        if cycle.detector_count:
            for table, columns in detector_rows(cycle):
                copy_rows(connection, f"internal.{table}", columns)
            _save_matches(connection, cycle)
            if not cycle.in_advance:
                _save_scenarios(connection, cycle)
            copy_rows(connection, "internal.travel_times", travel_time_rows(cycle))
            _save_bottlenecks(connection, cycle)
        _save_record(connection, cycle)
        newest = "SELECT max(issued_at) FROM internal.cycles WHERE status <> 'failed' AND NOT in_advance"
        # Subtracting, since times in a repeated hour never compare equal across zones.
        if (found := fetch_scalar(connection, newest)) is not None and not found - cycle.issued_at:
            if_newest(connection)


def _save_record(connection: Connection, cycle: Cycle) -> None:
    """Save the cycle's status, and each section's."""
    execute_for_rows(
        connection,
        "INSERT INTO internal.cycle_sections VALUES %s",
        [
            (
                *(cycle.issued_at, s.section_id, s.region, s.forecast and s.forecast.method, s.error),
                [] if s.forecast is None else list(s.forecast.notes),
                *(s.data_until, s.stale, s.worker, s.seconds, s.region_workers),
            )
            for s in cycle.sections
        ],
    )
    execute(
        connection,
        """INSERT INTO internal.cycles
           VALUES (:issued_at, :method, :status, :started_at, clock_timestamp(), :done, :failed, :notes,
                   :model_id, :data_until, :stale, :in_advance)""",
        issued_at=cycle.issued_at,
        method=cycle.method,
        status=cycle.status,
        started_at=cycle.started_at,
        done=len(cycle.succeeded),
        failed=len(cycle.sections) - len(cycle.succeeded),
        notes=cycle.notes,
        model_id=cycle.model_id,
        data_until=max(filter(None, (s.data_until for s in cycle.sections)), default=None),
        stale=cycle.stale,
        in_advance=cycle.in_advance,
    )


def detector_rows(cycle: Cycle) -> Iterator[tuple[str, Columns]]:
    """Yield the rows of internal.speeds and internal.flows in batches, each with its table's name.

    Speeds without a probability of congestion are a batch of their own, which leaves that column null.
    """
    parts = [(section.detector_keys, forecast) for section, forecast in cycle.succeeded]
    batches = [
        ("speeds", [_speed_columns(keys, f) for keys, f in parts if f.congestion_probability is None]),
        ("speeds", [_speed_columns(keys, f) for keys, f in parts if f.congestion_probability is not None]),
        ("flows", [_flow_columns(keys, f.flows) for keys, f in parts if f.flows is not None]),
    ]
    for table, sections in batches:
        if count := sum(len(columns["detector_key"]) for columns in sections):
            joined = {name: np.concatenate([columns[name] for columns in sections]) for name in sections[0]}
            yield table, {"issued_at": timestamp_column(cycle.issued_at, count)} | joined


def _speed_columns(detector_keys: Ints, forecast: SectionForecast) -> Columns:
    """Return a section's columns of internal.speeds, for the detectors that have a forecast."""
    columns: Columns = {
        "detector_key": detector_keys.astype(np.int32),
        "speed": forecast.scenarios.speeds[0],
        "p10": forecast.p10,
        "p90": forecast.p90,
        "free_flow": forecast.scenarios.free_flow,
        "usual": np.full_like(forecast.p10, MISSING) if forecast.usual is None else forecast.usual,
    }
    modelled = np.zeros(forecast.p10.shape, np.bool_) if forecast.modelled is None else forecast.modelled
    columns["modelled_first"], columns["modelled_stop"] = step_spans(modelled).T.astype(np.int16)
    if forecast.congestion_probability is not None:
        columns["congestion"] = CONGESTION_PROBABILITY.pack(
            forecast.congestion_probability.astype(float).clip(0, 1)
        )
    known = columns["speed"][:, 0] != MISSING
    return columns if known.all() else {name: values[known] for name, values in columns.items()}


def _flow_columns(detector_keys: Ints, flows: Floats) -> Columns:
    """Return a section's columns of internal.flows, for the detectors that have a forecast flow.

    Flows are tenths of a vehicle, or whole vehicles for a detector whose tenths would overflow 16 bits.
    """
    known = ~np.isnan(flows[0]).all(axis=1)
    flows = flows[:, known].astype(float).clip(0, _MAX_PACKED)
    scale = np.where((flows * _FLOW_SCALE > _MAX_PACKED).any(axis=(0, 2)), 1, _FLOW_SCALE).astype(np.int16)
    packed: Packed = np.where(np.isnan(flows), MISSING, np.rint(flows * scale[:, None])).astype(np.int16)
    keys = detector_keys[known].astype(np.int32)
    return {"detector_key": keys, "scale": scale, "flow": packed[0], "p10": packed[1], "p90": packed[2]}


def travel_time_rows(cycle: Cycle) -> Columns:
    """Return the columns of internal.travel_times, for the routes that have a forecast."""
    across = cycle.across.result()
    known = np.flatnonzero(~np.isnan(across.travel_times.free_flow_minutes))
    keys: dict[str, Ints] = {
        "issued_at": timestamp_column(cycle.issued_at, len(known)),
        "route_key": across.route_keys[known].astype(np.int32),
    }
    minutes = {name: values[known].astype(np.float32) for name, values in vars(across.travel_times).items()}
    first, stop = across.modelled_departures[known].T.astype(np.int16)
    return keys | minutes | {"modelled_first": first, "modelled_stop": stop}


def _save_bottlenecks(connection: Connection, cycle: Cycle) -> None:
    across = cycle.across.result()
    if found := across.bottlenecks:
        columns = {
            "issued_at": timestamp_column(cycle.issued_at, len(found)),
            "detector_key": across.bottleneck_keys.astype(np.int32),
            **{name: getattr(found, name).astype(np.int16) for name in ("first_step", "stop_step")},
            **{
                name: getattr(found, name).astype(np.float32)
                for name in ("queue_km", "delay_min", "probability")
            },
            **vars(across.ratings),
            "usual_delay_min": across.ratings.usual_delay_min.astype(np.float32),
        }
        copy_rows(connection, "internal.bottlenecks", columns)


def _save_matches(connection: Connection, cycle: Cycle) -> None:
    by_section: defaultdict[str, list[MatchedDate]] = defaultdict(list)
    for _, forecast in cycle.succeeded:
        for match in forecast.matches:
            by_section[match.section_id].append(match)
    execute_for_rows(
        connection,
        "INSERT INTO internal.matches VALUES %s",
        [
            (
                cycle.issued_at,
                key,
                array_literal(date_of(m.day) for m in matches),
                array_literal(m.distance for m in matches),
                array_literal(m.weight for m in matches),
            )
            for key, matches in by_section.items()
        ],
    )


def _save_scenarios(connection: Connection, cycle: Cycle) -> None:
    """Replace the stored speed scenarios, unless they are a later cycle's. Only the newest are kept."""
    query = "SELECT max(issued_at) > :at FROM internal.scenarios JOIN internal.cycles USING (issued_at)"
    if fetch_scalar(connection, query, at=cycle.issued_at):
        return
    execute(connection, "DELETE FROM internal.scenarios")
    issued_at = timestamp_field(cycle.issued_at)
    copy_fields(
        connection,
        "internal.scenarios",
        (
            (
                issued_at,
                section.section_id.encode(),
                section.detector_keys.astype("<i4").tobytes(),
                forecast.scenarios.free_flow.astype("<i2").tobytes(),
                forecast.scenarios.speeds.astype("<i2", copy=False).tobytes(),
            )
            for section, forecast in cycle.succeeded
        ),
    )
