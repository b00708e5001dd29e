"""`init`: create or upgrade the store, and load or update the network."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from jobs.measurements.copy_readings import complete_copy
from jobs.runtime.locale import update_country_calendar
from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from sections.network.elements import Detector, Junction, Network
from sections.network.junctions import find_junctions
from sections.network.partition import partition
from sections.network.regions import group_regions
from sections.routing.road_map import RoadMap
from storage.arrays.layout import SectionGroup
from storage.arrays.reshaping import GroupReshaper, covering_group
from storage.arrays.root import claim_store, refuse_newer_store
from storage.arrays.writing import detector_ids_by_section
from storage.database.migrations import has_schema, upgrade
from storage.database.tables import stored_days
from storage.database.tables.date_list import drop_unstored_dates
from storage.database.tables.demand_days import demand_version
from storage.database.tables.network import StoredNetwork, draw_missing_lines, load_network, save_network
from storage.database.tables.store import grant_read_only, load_store, save_store
from storage.database.tables.stored_days import drop_groups, load_groups, save_group
from storage.objects import ObjectStore

log = logging.getLogger(__name__)
TimezoneAndCountry = tuple[str | None, str | None]
"""A time zone and a country."""


@dataclass(frozen=True)
class NetworkChange:
    """How many detectors an update of the network added, retired and moved."""

    added: int = 0
    retired: int = 0
    moved: int = 0
    """Detectors that now belong to another global section."""


@dataclass(frozen=True)
class HeldNetwork:
    """What an existing store holds, for comparing with a network that is about to be loaded."""

    timezone: str
    country: str | None
    has_readings: bool
    roads: Mapping[str, str]
    """The road of each detector in service."""
    retired_ids: frozenset[str]


def load_held_network(workspace: Workspace) -> HeldNetwork | None:
    """Return what the store holds, or None if there is no store. An older format is read without upgrading it."""
    with workspace.database.transaction() as connection:
        if not has_schema(connection) or (store := load_store(connection)) is None:
            return None
        network = load_network(connection)
        return HeldNetwork(
            store.timezone,
            store.country,
            _has_readings(connection),
            {detector.detector_id: detector.road for detector in network.detectors},
            frozenset(detector.detector_id for detector in network.retired),
        )


def refuse_other_timezone(stored: str, wanted: str | None) -> None:
    """Raise InputError if a zone is wanted that is not the zone of the stored readings."""
    if wanted not in (None, stored):
        raise InputError(
            f"The store's readings are in {stored}, and cannot be moved to {wanted}. "
            f"Give a network in {wanted} a home of its own, with --home NEW-FOLDER."
        )


def init(
    workspace: Workspace,
    network: Network | None,
    timezone: str | None,
    country: str | None,
    suggested: TimezoneAndCountry = (None, None),
) -> NetworkChange:
    """Create or upgrade the store, and load `network` if it is given. Safe to run again.

    A time zone or country that is not given stays as it was. A new store takes them from `suggested`, which
    is what the input files imply.
    """
    with workspace.progress.busy("Preparing the store"), workspace.database.lock("writing"):
        _create_or_upgrade_store(workspace, timezone, country, suggested)
        change = NetworkChange() if network is None else _update_network(workspace, network)
        GroupReshaper(workspace.database, workspace.objects, workspace.clock).delete_unused()
        complete_copy(workspace, has_lock=True)
        return change


def init_if_absent(workspace: Workspace, timezone: str | None, country: str | None) -> None:
    """Create the store if there is none, and set its country if one is given.

    If the store exists, `timezone` is ignored here: it then describes the input files, not the store.
    """
    with workspace.database.transaction() as connection:
        exists = has_schema(connection) and load_store(connection) is not None
    if not exists or country is not None:
        init(workspace, None, None if exists else timezone, country)


def _create_or_upgrade_store(
    workspace: Workspace, timezone: str | None, country: str | None, suggested: TimezoneAndCountry
) -> None:
    """Migrate the database, save the time zone, country and holidays, and tie the Zarr store to the database."""
    refuse_newer_store(ObjectStore(workspace.settings.store))
    with workspace.database.transaction() as connection:
        upgrade(connection)
        existing = load_store(connection)
        has_readings = _has_readings(connection)
        if existing and has_readings:
            refuse_other_timezone(existing.timezone, timezone)
        timezone = timezone or (existing.timezone if existing else suggested[0])
        if timezone is None:
            raise InputError("A new store needs its time zone. Pass --timezone, such as America/Los_Angeles.")
        country = country.upper() if country else existing.country if existing else suggested[1]
        save_store(connection, timezone, country)
        if not grant_read_only(connection, role := workspace.settings.reader_role):
            log.info('This user cannot create the read-only role "%s". Create it, and run init again.', role)
        update_country_calendar(connection, country)
        draw_missing_lines(connection)
    vars(workspace).pop("store", None)
    claim_store(ObjectStore(workspace.settings.store), workspace.store.store_id, has_readings)


def _has_readings(connection: Connection) -> bool:
    return bool(load_groups(connection) or demand_version(connection))


def _update_network(workspace: Workspace, given: Network) -> NetworkChange:
    """Partition and save the network, and rebuild the Zarr group of each section whose detectors changed."""
    with workspace.database.transaction() as connection:
        stored_days.finish_abandoned_writing(connection)
        existing, groups = workspace.network(connection), load_groups(connection)
    junctions = find_junctions(given.detectors) if given.junctions is None else given.junctions
    detectors = _assign_regions(
        partition(given.detectors, junctions, workspace.settings.partition), junctions, existing
    )
    named = frozenset(d.detector_id for d in given.detectors if d.local_section is not None)
    _check_routes(given, RoadMap(detectors, junctions))
    wanted = (set(detectors), named, set(junctions), set(given.routes or ()))
    if wanted == (
        set(existing.with_planned_boundaries(existing.cuts)),
        existing.named,
        set(existing.junctions),
        set(existing.given_routes),
    ):
        return NetworkChange()
    before = {d.detector_id: d for d in (*existing.detectors, *existing.retired)}
    after = before | {d.detector_id: d for d in detectors}
    reshaper = GroupReshaper(workspace.database, workspace.objects, workspace.clock)
    sources = _groups_to_rebuild(detector_ids_by_section(list(after.values())), groups)
    rebuilt = [reshaper.build(shape, origins) for shape, origins in sources.values() if shape is not None]
    with workspace.database.transaction() as connection:
        save_network(connection, detectors, named, junctions, given.routes or ())
        drop_groups(connection, sources)
        for group in rebuilt:
            save_group(connection, group)
        # A section that keeps its group may still have lost a detector, which changes its health.
        origins = {key: [key] for key in groups} | {
            k: [g.section_id for g in gs] for k, (_, gs) in sources.items()
        }
        stored_days.regroup_days(connection, origins)
        drop_unstored_dates(connection)
    in_service = {d.detector_id for d in detectors}
    return NetworkChange(
        added=len(in_service - {d.detector_id for d in existing.detectors}),
        retired=sum(d.detector_id not in in_service for d in existing.detectors),
        moved=sum(after[key].global_section != d.global_section for key, d in before.items()),
    )


def _assign_regions(
    detectors: tuple[Detector, ...], junctions: tuple[Junction, ...], existing: StoredNetwork
) -> tuple[Detector, ...]:
    """Give each detector a region.

    The table's regions are used if it names any. Otherwise sections keep their regions, so that the workers
    of those regions stay in use.
    """
    hinted = detectors
    if not any(d.region for d in detectors):
        hinted = tuple(replace(d, region=existing.regions.get(str(d.global_section))) for d in detectors)
    regions = group_regions(hinted, junctions)
    return tuple(replace(d, region=regions[str(d.global_section)]) for d in detectors)


def _check_routes(network: Network, road_map: RoadMap) -> None:
    for route in network.routes or ():
        try:
            road_map.path(route.from_detector, route.to_detector)
        except InputError as error:
            raise InputError(f'The routes table, route "{route.route_id}": {error}') from None


def _groups_to_rebuild(
    members: dict[str, tuple[str, ...]], groups: dict[str, SectionGroup]
) -> dict[str, tuple[SectionGroup | None, list[SectionGroup]]]:
    """Return, for each section whose detectors changed, its new group and the old groups that hold its readings."""
    changed: dict[str, tuple[SectionGroup | None, list[SectionGroup]]] = {
        key: (None, []) for key in groups if key not in members
    }
    for section_id, ids in members.items():
        if section_id in groups and set(groups[section_id].detector_ids) == set(ids):
            continue
        origins = [group for group in groups.values() if not set(ids).isdisjoint(group.detector_ids)]
        changed[section_id] = (covering_group(section_id, ids, origins) if origins else None, origins)
    return changed
