"""The network and its stored readings at one moment: what a job hands out to the workers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluster.placement import SectionLoad
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import Clock
from sections.network.elements import Route
from sections.network.global_section import GlobalSection, global_sections
from sections.routing.road_map import Path, default_routes
from storage.arrays.layout import SectionGroup
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.network import StoredNetwork
from storage.database.tables.stored_days import NO_VERSIONS, DayVersions, load_groups, load_versions


class SectionLayout:
    """The network's sections and routes, as they were known on some day.

    The global sections in `cuts_unknown` keep their planned cuts, because the week of readings that moves the
    cuts had not ended on that day.
    """

    def __init__(self, network: StoredNetwork, cuts_unknown: frozenset[str]) -> None:
        self._network, self._detectors = network, network.with_planned_boundaries(cuts_unknown)
        self.sections = global_sections(self._detectors, network.junctions)
        self.loads = [
            SectionLoad(s.section_id, network.regions[s.section_id], len(s.detector_ids))
            for s in self.sections
        ]

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        return self._network.given_routes or default_routes(self._detectors)

    @cached_property
    def paths(self) -> list[Path]:
        return [self._network.road_map.path(route.from_detector, route.to_detector) for route in self.routes]

    @cached_property
    def map_indices(self) -> dict[str, Ints]:
        """For each section, the indices of its loops and probes among the network's detectors."""
        return self._by_section({d.detector_id: index for index, d in enumerate(self._detectors)})

    @cached_property
    def detector_keys(self) -> dict[str, Ints]:
        """For each section, the database keys of its loops and probes."""
        return self._by_section(self._network.detector_keys)

    def gather(self, by_section: Mapping[str, NDArray[Any]], shape: tuple[int, ...]) -> Floats:
        """Join the sections' (..., detector, step) arrays into one for the network, with NaN for the others.

        `shape` is theirs without the detectors' axis.
        """
        joined = np.full((*shape[:-1], len(self._detectors), shape[-1]), np.nan, np.float32)
        for section_id, values in by_section.items():
            joined[..., self.map_indices[section_id], :] = values
        return joined

    def _by_section(self, numbers: Mapping[str, int]) -> dict[str, Ints]:
        return {
            s.section_id: np.array([numbers[i] for i in s.detector_ids[: len(s.local)]])
            for s in self.sections
        }


_layout = lru_cache(maxsize=8)(SectionLayout)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The network, its Zarr groups and the version of each stored date, all read in one transaction."""

    store_url: str
    clock: Clock
    network: StoredNetwork
    groups: Mapping[str, SectionGroup]
    all_versions: Mapping[str, DayVersions]

    @cached_property
    def days(self) -> Ints:
        """The dates on which any section has readings."""
        return np.unique(
            np.concatenate([np.empty(0, np.int64), *(v.days for v in self.all_versions.values())])
        )

    def days_before(self, today: int) -> Ints:
        return self.days[self.days < today]

    def layout(self, day: int | None = None) -> SectionLayout:
        """Return the sections and routes as they were known on `day`, or by default as they are known now."""
        return _layout(self.network, frozenset() if day is None else self.network.sections_revised_after(day))

    def versions(self, section: GlobalSection) -> DayVersions:
        """Return the section's stored dates with their versions."""
        return self.all_versions.get(section.section_id, NO_VERSIONS)

    def stored_history(self, section: GlobalSection) -> StoredHistory:
        """Return a handle with which a worker can read the section's history."""
        group = self.groups.get(section.section_id)
        return StoredHistory(self.store_url, self.clock, section.detector_ids, group, self.versions(section))


@contextmanager
def locked_snapshot(workspace: Workspace) -> Iterator[Snapshot]:
    """Take a snapshot, and hold a shared lock so that its Zarr groups are not deleted during the block."""
    with workspace.database.lock("reading", shared=True):
        yield take_snapshot(workspace)


def take_snapshot(workspace: Workspace) -> Snapshot:
    """Read a snapshot without a lock. Use `locked_snapshot` if readings are to be read through it."""
    url, clock = workspace.objects.url, workspace.clock
    with workspace.database.snapshot() as connection:
        return Snapshot(
            url, clock, workspace.network(connection), load_groups(connection), load_versions(connection)
        )
