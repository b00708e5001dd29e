"""`roadcast undo`, `delete readings` and `delete cycles`: take back a mistake."""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import (
    DateRangeArguments,
    add_date_range_flags,
    requested_days,
    whole_number,
    workspace_for,
)
from jobs.cli.terminal import confirm, say, warn
from sections.errors import InputError
from sections.wording import pluralise

if TYPE_CHECKING:
    from jobs.runtime.workspace import Workspace


class UndoArguments(Arguments, Protocol):
    ingest_id: int | None


def add_undo(commands: Commands) -> None:
    parser = commands.add("undo", undo, "take back an ingested file of readings")
    parser.add_argument(
        "ingest_id",
        metavar="INGEST_ID",
        nargs="?",
        type=whole_number(1, 2**62),
        help="from the view ingests (default: the newest file of readings)",
    )


def undo(arguments: UndoArguments) -> None:
    """Remove what a file added, and put back what it overwrote."""
    from jobs.removal import run as removal_job

    with workspace_for(arguments) as workspace:
        undone = removal_job.undo(workspace, arguments.ingest_id)
        rows = pluralise(undone.file.rows_kept, "row") + (f" {_describe(undone.days)}" if undone.days else "")
        say(f"Took back ingest {undone.file.ingest_id}, {undone.file.file}: {rows}.")
        _report_remainder(workspace, undone.failures)


class DeleteArguments(DateRangeArguments, Protocol):
    yes: bool


class DeleteReadingsArguments(DeleteArguments, Protocol):
    detector_ids: list[str] | None


def add_delete(commands: Commands) -> None:
    group = commands.add_group("delete", "delete stored readings or forecasts")
    parser = group.add("readings", delete_readings, "delete the readings of some dates, for good")
    _add_delete_flags(parser)
    parser.add_argument(
        "--detector", dest="detector_ids", metavar="ID", action="append", help="repeatable (default: all)"
    )
    _add_delete_flags(
        group.add("cycles", delete_cycles, "delete the forecasts issued on some dates, for good")
    )


def _add_delete_flags(parser: ArgumentParser) -> None:
    add_date_range_flags(parser, required=True)
    parser.add_argument("--yes", action="store_true", help="do not ask")


def delete_readings(arguments: DeleteReadingsArguments) -> None:
    """Delete the readings of some dates, after saying how many they are and asking."""
    from jobs.removal import run as removal_job

    days = _require_days(arguments)
    with workspace_for(arguments) as workspace:
        chosen = removal_job.choose_readings(workspace, days, arguments.detector_ids or ())
        detectors = pluralise(len(chosen.detector_keys), "detector")
        what = f"{pluralise(chosen.value_count, 'stored value')} of {detectors} {_describe(days)}"
        if not chosen.value_count and not arguments.yes:
            say(f"There are no readings to delete {_describe(days)}.")
            return
        _require_consent(arguments, what)
        failures = removal_job.delete_readings(workspace, chosen)
        say(f"Deleted {what}.")
        _report_remainder(workspace, failures)


def delete_cycles(arguments: DeleteArguments) -> None:
    """Delete the forecasts issued on some dates, after saying how many they are and asking."""
    from jobs.removal import run as removal_job

    def describe(counts: Sequence[int]) -> str:
        cycles, of_demand = counts
        also = f" and {pluralise(of_demand, 'O-D forecast')}" if of_demand else ""
        return f"{pluralise(cycles, 'cycle')}{also} issued {_describe(days)}"

    days = _require_days(arguments)
    with workspace_for(arguments) as workspace:
        counts = removal_job.count_cycles(workspace, days)
        if not any(counts) and not arguments.yes:
            say(f"There are no cycles to delete {_describe(days)}.")
            return
        _require_consent(arguments, f"{describe(counts)}, and the scores of those dates")
        say(f"Deleted {describe(removal_job.delete_cycles(workspace, days))}.")


def _require_days(arguments: DeleteArguments) -> range:
    from sections.clock import FIRST_YEAR, LAST_YEAR

    if not (days := requested_days(arguments)):
        raise InputError(f"--from and --to: a store holds only the years {FIRST_YEAR} to {LAST_YEAR}.")
    return days


def _require_consent(arguments: DeleteArguments, what: str) -> None:
    if not arguments.yes:
        say(f"This would delete {what}. It cannot be undone.")
        if not confirm("Delete them?"):
            raise InputError("Nothing was deleted. Answer yes, or pass --yes.")


def _describe(days: range) -> str:
    from sections.clock import date_of

    first, last = date_of(days[0]), date_of(days[-1])
    return f"on {first}" if first == last else f"from {first} to {last}"


def _report_remainder(workspace: Workspace, failures: Sequence[str]) -> None:
    end = workspace.data_until()
    if end is None:
        say("The store has no readings now.")
    else:
        say(f"The readings now end at {workspace.clock.time(end):%Y-%m-%d %H:%M}.")
    if failures:
        warn(f"The date list and the scores will be updated by the next `roadcast daily`: {failures[0]}")
