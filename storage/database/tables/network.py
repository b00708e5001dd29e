"""The network's tables: detectors, junctions, routes, and the section boundaries that speeds have moved."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Ints
from sections.clock import SLOT_MIN, date_of, day_of
from sections.network.carriageways import DetectorOrder
from sections.network.elements import Detector, Junction, Route
from sections.network.polylines import well_known_text
from sections.routing.road_map import RoadMap, default_routes
from storage.database.connection import execute, execute_for_rows, fetch_dicts, fetch_rows, fetch_scalar

_FIELDS = [field.name for field in fields(Detector)]


@dataclass(frozen=True)
class BoundaryRevision:
    """Records that speeds have placed the boundaries between a global section's local sections.

    The boundaries apply to cycles from the day `known_from` on.
    """

    known_from: int
    version: int


@dataclass(frozen=True, eq=False)
class StoredNetwork:
    """The network as the database holds it, at one version."""

    version: int
    detectors: tuple[Detector, ...]
    """The detectors in service, in the order of their ids."""
    retired: tuple[Detector, ...]
    junctions: tuple[Junction, ...]
    given_routes: tuple[Route, ...]
    planned_sections: Mapping[str, str | None]
    """Each detector's local section before speeds moved any boundary."""
    named: frozenset[str]
    """The detectors whose local section the user named."""
    cuts: Mapping[str, BoundaryRevision]
    detector_keys: Mapping[str, int]
    route_keys: Mapping[str, int]

    @cached_property
    def road_map(self) -> RoadMap:
        return RoadMap(self.detectors, self.junctions)

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """The routes that were given, or else those that follow from the sections."""
        return self.given_routes or default_routes(self.detectors)

    @cached_property
    def detector_order(self) -> DetectorOrder:
        return DetectorOrder.from_detectors(self.detectors, self.road_map.stretch_km)

    @cached_property
    def indices(self) -> dict[str, int]:
        """Each detector's index in `detectors`, by id."""
        return {detector.detector_id: index for index, detector in enumerate(self.detectors)}

    @cached_property
    def keys(self) -> Ints:
        """The detectors' database keys, in the order of `detectors`."""
        return np.array([self.detector_keys[d.detector_id] for d in self.detectors], np.int64)

    def indices_for_keys(self, keys: Ints) -> Ints:
        """Return each key's index in `detectors`, or -1 for a retired detector."""
        indices = np.full(max(self.detector_keys.values()) + 1, -1)
        indices[self.keys] = np.arange(len(self.keys))
        return np.asarray(indices[keys])

    @cached_property
    def regions(self) -> dict[str, str]:
        """The region of each global section."""
        return {str(d.global_section): str(d.region) for d in self.detectors}

    def sections_revised_after(self, day: int) -> frozenset[str]:
        """Return the global sections whose moved boundaries were not yet known on `day`."""
        return frozenset(section_id for section_id, cut in self.cuts.items() if day < cut.known_from)

    def with_planned_boundaries(self, section_ids: Collection[str]) -> tuple[Detector, ...]:
        """Return the detectors, with these global sections' boundaries where positions alone put them."""
        return tuple(
            replace(d, local_section=self.planned_sections[d.detector_id])
            if d.global_section in section_ids
            else d
            for d in self.detectors
        )


def network_version(connection: Connection, lock: bool = False) -> int:
    """Return the network's version. With `lock`, nobody else can change it until the transaction ends."""
    return int(
        fetch_scalar(connection, f"SELECT network_version FROM internal.store {'FOR UPDATE' if lock else ''}")
    )


def load_network(connection: Connection) -> StoredNetwork:
    found = fetch_rows(
        connection,
        f"""SELECT {", ".join(_FIELDS)}, planned_section, section_is_named, detector_key, retired
            FROM internal.detectors ORDER BY detector_id COLLATE "C" """,
    )
    routes = fetch_rows(
        connection,
        """SELECT route_id, from_detector, to_detector, name, route_key, given FROM internal.routes
           WHERE NOT retired ORDER BY route_key""",
    )
    junctions = fetch_rows(connection, "SELECT junction, road, position_km FROM internal.junctions")
    cuts = fetch_rows(connection, "SELECT section_id, known_from, version FROM internal.cuts")
    return StoredNetwork(
        version=network_version(connection),
        detectors=tuple(Detector(*row[:-4]) for row in found if not row[-1]),
        retired=tuple(Detector(*row[:-4]) for row in found if row[-1]),
        junctions=tuple(Junction(*row) for row in sorted(junctions)),
        given_routes=tuple(Route(*row[:4]) for row in routes if row.given),
        planned_sections={row[0]: row[-4] for row in found},
        named=frozenset(row[0] for row in found if row[-3]),
        cuts={row.section_id: BoundaryRevision(day_of(row.known_from), row.version) for row in cuts},
        detector_keys={row[0]: row[-2] for row in found},
        route_keys={row.route_id: row.route_key for row in routes},
    )


def load_routes(connection: Connection) -> list[dict[str, Any]]:
    columns = "route_id, name, from_detector, to_detector, length_km"
    return fetch_dicts(connection, f'SELECT {columns} FROM routes ORDER BY route_id COLLATE "C"')


def save_network(
    connection: Connection,
    detectors: Sequence[Detector],
    named: Collection[str],
    junctions: Sequence[Junction],
    given_routes: Sequence[Route],
) -> None:
    """Replace the network.

    Detectors and routes that are no longer in it are retired, not deleted, so their past stays readable.
    """
    network_version(connection, lock=True)
    execute(connection, "DELETE FROM internal.cuts")
    road_map = RoadMap(detectors, junctions)
    columns = [*_FIELDS, "planned_section", "section_is_named", "stretch_km", "retired"]
    execute(connection, "UPDATE internal.detectors SET retired = true")
    execute_for_rows(
        connection,
        f"""INSERT INTO internal.detectors ({", ".join(columns)}) VALUES %s ON CONFLICT (detector_id)
            DO UPDATE SET {", ".join(f"{column} = excluded.{column}" for column in columns[1:])}""",
        [
            (
                *(getattr(d, name) for name in _FIELDS),
                d.local_section,
                d.detector_id in named,
                km or None,
                False,
            )
            for d, km in zip(detectors, road_map.stretch_km.tolist(), strict=True)
        ],
    )
    execute(connection, "DELETE FROM internal.junctions")
    execute_for_rows(
        connection,
        "INSERT INTO internal.junctions VALUES %s",
        [(j.junction, j.road, j.position_km) for j in junctions],
    )
    _save_stretch_lines(connection, detectors, road_map)
    _save_routes(connection, given_routes or default_routes(detectors), road_map, given=bool(given_routes))


def draw_missing_lines(connection: Connection) -> None:
    """Draw the lines of the stretches and routes, if a network that has coordinates has none, as in format 1."""
    lacks_lines = (
        "SELECT count(latitude) > 1 AND count(line_wkt) = 0 FROM internal.detectors WHERE NOT retired"
    )
    if fetch_scalar(connection, lacks_lines):
        network = load_network(connection)
        _save_stretch_lines(connection, network.detectors, network.road_map)
        lines = {r.route_id: network.road_map.line(r.from_detector, r.to_detector) for r in network.routes}
        execute_for_rows(
            connection,
            """UPDATE internal.routes r SET line_wkt = v.line
               FROM (VALUES %s) AS v (route_id, line) WHERE r.route_id = v.route_id""",
            [(route_id, well_known_text(line)) for route_id, line in lines.items()],
        )


def name_generated_routes(connection: Connection) -> None:
    """Give a name to each generated route that has none, as in a store of format 1."""
    if fetch_rows(
        connection, "SELECT 1 FROM internal.routes WHERE name IS NULL AND NOT given AND NOT retired"
    ):
        network_version(connection, lock=True)
        network = load_network(connection)
        _save_routes(connection, network.routes, network.road_map, given=False)


def save_cuts(
    connection: Connection, cuts: Mapping[str, BoundaryRevision], local_sections: Mapping[str, str | None]
) -> None:
    """Save moved boundaries and each affected detector's new local section, and refresh the routes."""
    execute_for_rows(
        connection,
        """INSERT INTO internal.cuts VALUES %s ON CONFLICT (section_id)
           DO UPDATE SET known_from = excluded.known_from, version = excluded.version""",
        [(section_id, date_of(cut.known_from), cut.version) for section_id, cut in cuts.items()],
    )
    _set_column(connection, "local_section", "detector_id", local_sections)
    network = load_network(connection)
    _save_routes(connection, network.routes, network.road_map, given=bool(network.given_routes))


def reopen_cuts(connection: Connection, section_ids: Sequence[str], first_day: int) -> None:
    """Have the sections' boundaries placed again, if the readings that placed them reach `first_day`."""
    network_version(connection, lock=True)
    if execute(
        connection,
        """UPDATE internal.cuts SET known_from = DATE '9999-01-01'
           WHERE section_id = ANY(:section_ids) AND known_from > :first""",
        section_ids=list(section_ids),
        first=date_of(first_day),
    ):
        _bump_network_version(connection)


def save_regions(connection: Connection, regions: Mapping[str, str]) -> None:
    """Save the region of each given global section."""
    _bump_network_version(connection)
    _set_column(connection, "region", "global_section", regions)


def load_steps(connection: Connection) -> dict[str, int]:
    """Return the step, in slots, of each detector whose readings have shown it."""
    found = fetch_rows(
        connection, "SELECT detector_id, step_min FROM internal.detectors WHERE step_min IS NOT NULL"
    )
    return {detector_id: step_min // SLOT_MIN for detector_id, step_min in found}


def save_steps(connection: Connection, steps: Mapping[str, int]) -> None:
    """Save detectors' steps, in slots. A step of 0 is an unknown one."""
    execute_for_rows(
        connection,
        """UPDATE internal.detectors d SET step_min = nullif(v.step_min, 0)
           FROM (VALUES %s) AS v (detector_id, step_min) WHERE d.detector_id = v.detector_id""",
        [(detector_id, step * SLOT_MIN) for detector_id, step in steps.items()],
    )


def _save_stretch_lines(connection: Connection, detectors: Sequence[Detector], road_map: RoadMap) -> None:
    lines = {
        d.detector_id: None
        if d.kind == "gate"
        else well_known_text(road_map.line(d.detector_id, d.detector_id))
        for d in detectors
    }
    _set_column(connection, "line_wkt", "detector_id", lines)


def _save_routes(connection: Connection, routes: Sequence[Route], road_map: RoadMap, given: bool) -> None:
    def row(route: Route) -> tuple[object, ...]:
        ends = route.from_detector, route.to_detector
        length_km = round(float(road_map.path(*ends).length_km.sum()), 3)
        return route.route_id, *ends, route.name, length_km, given, well_known_text(road_map.line(*ends))

    execute(connection, "UPDATE internal.routes SET retired = true")
    execute_for_rows(
        connection,
        """INSERT INTO internal.routes (route_id, from_detector, to_detector, name, length_km, given, line_wkt)
           VALUES %s
           ON CONFLICT (route_id) DO UPDATE SET from_detector = excluded.from_detector, name = excluded.name,
               to_detector = excluded.to_detector, length_km = excluded.length_km, given = excluded.given,
               line_wkt = excluded.line_wkt, retired = false""",
        [row(route) for route in routes],
    )
    _bump_network_version(connection)


def _set_column(connection: Connection, column: str, key: str, values: Mapping[str, object]) -> None:
    """Set one column of internal.detectors. `values` maps a value of the column `key` to the new value."""
    execute_for_rows(
        connection,
        f"UPDATE internal.detectors d SET {column} = v.value FROM (VALUES %s) AS v (key, value) WHERE d.{key} = v.key",
        list(values.items()),
    )


def _bump_network_version(connection: Connection) -> None:
    execute(connection, "UPDATE internal.store SET network_version = internal.new_version()")
