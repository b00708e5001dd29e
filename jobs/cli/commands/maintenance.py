"""`roadcast status`, `backup` and `restore`: look after a store."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import settings_for, workspace_for
from jobs.cli.terminal import say, say_table, warn
from sections.errors import RoadcastError
from sections.wording import pluralise

if TYPE_CHECKING:
    from jobs.runtime.workspace import Workspace
    from storage.database.tables.status import Status


class StatusArguments(Arguments, Protocol):
    json: bool


def add_status(commands: Commands) -> None:
    parser = commands.add("status", status, "show freshness and workers by region; exits 1 when stale")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def status(arguments: StatusArguments) -> int:
    """Print how fresh the readings and forecasts are. The exit status is 1 if they are stale."""
    from dashboard.status import status_lines, status_reply
    from storage.database.tables.status import load_status

    with workspace_for(arguments) as workspace:
        with workspace.database.snapshot() as connection:
            found = load_status(connection, datetime.now(UTC), workspace.settings.stale_min)
        found = _with_live_workers(workspace, found)
    if arguments.json:
        say(status_reply(found).model_dump_json())
    else:
        if found.is_paused_demo:
            say("This is the demo, whose simulated time stands still. Ages count from that time.")
        for line in status_lines(found):
            say(line)
        if found.regions:
            _print_regions(found)
    return int(found.is_stale)


def _with_live_workers(workspace: Workspace, found: Status) -> Status:
    """Ask the scheduler how many workers each region has now. Without one, the last cycle's counts stay."""
    from dataclasses import replace

    if workspace.settings.scheduler is None:
        return found
    from cluster.dispatch import live_workers
    from cluster.placement import workers_for_region

    try:
        workers = live_workers(workspace.client)
    except RoadcastError as error:
        warn(str(error))
        workers = []
    regions = [
        replace(region, workers=len(workers_for_region(region.region, workers))) for region in found.regions
    ]
    return replace(found, regions=regions)


def _print_regions(found: Status) -> None:
    from dashboard.status import format_age

    rows = []
    for region in found.regions:
        counts = region.workers, region.sections, region.sections_failed, region.sections_stale
        seconds = "" if region.seconds is None else f"{region.seconds:.2f}"
        age = format_age(found.age_s(region.data_until)) or "none"
        rows.append([region.region, *("" if count is None else str(count) for count in counts), seconds, age])
    say()
    say_table(
        ["region", "workers", "sections", "failed", "stale", "seconds", "readings"],
        rows,
        [False, *[True] * 6],
    )


class BackupArguments(Arguments, Protocol):
    destination: str


def add_backup(commands: Commands) -> None:
    parser = commands.add("backup", backup, "copy the database and the store, as at one moment")
    parser.add_argument("destination", metavar="DESTINATION", help="a new folder or s3:// prefix")


def backup(arguments: BackupArguments) -> None:
    """Copy the database and the store to a new folder or S3 prefix."""
    from jobs import backup as backup_job

    # `create` admits a store of an earlier format, but must not start a new server in a mistyped home.
    settings = settings_for(arguments)
    has_database = settings.database_url is not None or (settings.home / "postgres").is_dir()
    with workspace_for(arguments, create=has_database) as workspace:
        count = backup_job.backup(workspace, arguments.destination)
    say(f"Backed up the database and {pluralise(count, 'object')} of the store to {arguments.destination}")


class RestoreArguments(Arguments, Protocol):
    source: str
    no_upgrade: bool


def add_restore(commands: Commands) -> None:
    parser = commands.add("restore", restore, "fill an empty database and store from a backup")
    parser.add_argument("source", metavar="SOURCE", help="the backup's folder or s3:// prefix")
    parser.add_argument(
        "--no-upgrade", action="store_true", help="keep the backup's format, to go back to an earlier release"
    )


def restore(arguments: RestoreArguments) -> None:
    """Fill an empty database and store from a backup."""
    from jobs import backup as backup_job

    backup_job.require_backup(arguments.source)
    with workspace_for(arguments, create=True) as workspace:
        count = backup_job.restore(workspace, arguments.source, upgrade=not arguments.no_upgrade)
    say(f"Restored the database and {pluralise(count, 'object')} of the store from {arguments.source}")
