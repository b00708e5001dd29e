"""Spreading O-D work that belongs to no section."""

from distributed import Client

from cluster.dispatch import live_workers
from cluster.placement import Load, workers_of
from jobs.demand.snapshot import REGION


def one_for_each_worker(client: Client) -> list[Load]:
    """Equal loads, so that each is placed on a worker of its own."""
    workers = live_workers(client)
    return [
        Load(f"demand {number}", REGION, 1)
        for number in range(len(workers_of(REGION, workers) or workers) or 1)
    ]
