"""The commands that look after a store."""

from dataclasses import replace
from datetime import UTC, datetime

from dashboard.status import ago, status_lines, status_reply
from jobs import backup as backup_job
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import say, say_table, warn, workspace_for
from jobs.runtime.workspace import Workspace
from sections.errors import RoadcastError
from sections.wording import counted
from storage.database.tables.status import Status, load_status


def status(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        with workspace.database.snapshot() as connection:
            found = load_status(connection, datetime.now(UTC), workspace.settings.stale_min)
        found = _with_live_workers(workspace, found)
    if arguments.json:
        say(status_reply(found).model_dump_json())
    else:
        for line in status_lines(found):
            say(line)
        if found.regions:
            _say_regions(found)
    return int(found.is_stale)


def backup(arguments: Arguments) -> None:
    with workspace_for(arguments) as workspace:
        count = backup_job.backup(workspace, arguments.destination)
    say(f"Backed up the database and {counted(count, 'object')} of the store to {arguments.destination}")


def restore(arguments: Arguments) -> None:
    backup_job.require_backup(arguments.source)
    with workspace_for(arguments, create=True) as workspace:
        count = backup_job.restore(workspace, arguments.source)
    say(f"Restored the database and {counted(count, 'object')} of the store from {arguments.source}")


def _with_live_workers(workspace: Workspace, found: Status) -> Status:
    """Without a scheduler to ask, they stay as they were in the last cycle."""
    if workspace.settings.scheduler is None:
        return found
    from cluster.dispatch import live_workers
    from cluster.placement import workers_of

    try:
        workers = live_workers(workspace.client)
    except RoadcastError as error:
        warn(str(error))
        workers = []
    regions = [replace(region, workers=len(workers_of(region.region, workers))) for region in found.regions]
    return replace(found, regions=regions)


def _say_regions(found: Status) -> None:
    rows = []
    for region in found.regions:
        counts = region.workers, region.sections, region.sections_failed, region.sections_stale
        seconds = "" if region.seconds is None else f"{region.seconds:.2f}"
        age = ago(found.age_s(region.data_until)) or "none"
        rows.append([region.region, *("" if count is None else str(count) for count in counts), seconds, age])
    say()
    say_table(
        ["region", "workers", "sections", "failed", "stale", "seconds", "readings"],
        rows,
        [False, *[True] * 6],
    )
