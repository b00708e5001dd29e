"""Which worker runs which section."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b

REGION_RESOURCE = "region:"
"""A worker serves a region by declaring the Dask resource `region:NAME`."""

_TOLERATED_IMBALANCE = 1.05


@dataclass(frozen=True)
class Worker:
    """A Dask worker, and the regions that it serves."""

    address: str
    name: str
    regions: frozenset[str]


@dataclass(frozen=True)
class SectionLoad:
    """One section's share of the work."""

    section_id: str
    region: str
    detectors: int


def workers_for_region(region: str, workers: Sequence[Worker]) -> list[Worker]:
    """Return the workers that serve `region` or, if there are none, the workers that have no region."""
    return [w for w in workers if region in w.regions] or [w for w in workers if not w.regions]


def assign_workers(loads: Sequence[SectionLoad], workers: Sequence[Worker]) -> dict[str, Worker]:
    """Choose a worker for each section: one of its region, else one without a region, else any.

    Sections are spread evenly, and the choice depends only on names. So a section stays where its history is
    cached from one cycle to the next, and few sections move when a worker comes or goes.
    """
    pools: defaultdict[tuple[Worker, ...], list[SectionLoad]] = defaultdict(list)
    for load in loads:
        pools[tuple(workers_for_region(load.region, workers) or workers)].append(load)
    return {key: worker for pool, shared in pools.items() for key, worker in _spread(shared, pool).items()}


def _spread(loads: Sequence[SectionLoad], pool: Sequence[Worker]) -> Mapping[str, Worker]:
    """Assign sections to a pool of workers by rendezvous hashing, with a bound on each worker's load."""
    limit = _TOLERATED_IMBALANCE * sum(load.detectors for load in loads) / len(pool)
    assigned = dict.fromkeys(pool, 0)
    placed = {}
    for load in sorted(loads, key=lambda load: (-load.detectors, load.section_id)):
        ranked = sorted(
            pool, key=lambda w: blake2b(f"{load.section_id}\n{w.name}".encode(), digest_size=8).digest()
        )
        with_room = (worker for worker in ranked if assigned[worker] + load.detectors <= limit)
        chosen = next(with_room, None) or min(ranked, key=assigned.__getitem__)
        assigned[chosen] += load.detectors
        placed[load.section_id] = chosen
    return placed
