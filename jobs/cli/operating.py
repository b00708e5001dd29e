"""The commands that look after a store."""

import json
from dataclasses import asdict
from datetime import UTC, datetime

from dashboard.status_text import ago, status_lines
from jobs import backup as backup_job
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import counted, say, say_table, warn, workspace_for
from jobs.workspace import Workspace
from sections.errors import RoadcastError
from storage.tables.status import Status, load_status


def status(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        with workspace.database.snapshot() as connection:
            found = load_status(connection, datetime.now(UTC), workspace.settings.stale_min)
        workers = _workers(workspace, found)
    stale = found.is_stale
    if arguments.json:
        regions = [asdict(region) | {"workers": workers[region.region]} for region in found.regions]
        shown = {name: asdict(found)[name] for name in ("data_until", "forecast_at", "last_cycle", "jobs")}
        shown["demand_forecast_at"] = found.demand and found.demand.issued_at
        say(json.dumps({"stale": stale, **shown, "regions": regions}, default=datetime.isoformat))
    else:
        for line in status_lines(found):
            say(line)
        if found.regions:
            _say_regions(found, workers)
    return int(stale)


def backup(arguments: Arguments) -> None:
    with workspace_for(arguments) as workspace:
        count = backup_job.backup(workspace, arguments.destination)
    say(f"Backed up the database and {counted(count, 'object')} of the store to {arguments.destination}")


def restore(arguments: Arguments) -> None:
    backup_job.require_backup(arguments.source)
    with workspace_for(arguments, create=True) as workspace:
        count = backup_job.restore(workspace, arguments.source)
    say(f"Restored the database and {counted(count, 'object')} of the store from {arguments.source}")


def _workers(workspace: Workspace, found: Status) -> dict[str, int | None]:
    """As they are now, if there is a scheduler to ask; else as they were in the last cycle."""
    if workspace.settings.scheduler is None:
        return {region.region: region.workers for region in found.regions}
    from cluster.dispatch import live_workers
    from cluster.placement import workers_of

    try:
        workers = live_workers(workspace.client)
    except RoadcastError as error:
        warn(str(error))
        workers = []
    return {region.region: len(workers_of(region.region, workers)) for region in found.regions}


def _say_regions(found: Status, workers: dict[str, int | None]) -> None:
    rows = [
        [
            region.region,
            *(
                "" if count is None else str(count)
                for count in (
                    workers[region.region],
                    region.sections,
                    region.sections_failed,
                    region.sections_stale,
                )
            ),
            "" if region.seconds is None else f"{region.seconds:.2f}",
            ago(found.age_s(region.data_until)) or "none",
        ]
        for region in found.regions
    ]
    if rows:
        say()
        header = ["region", "workers", "sections", "failed", "stale", "seconds", "readings"]
        say_table(header, rows, [False, *[True] * 6])
