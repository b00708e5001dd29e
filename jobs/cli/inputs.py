"""From a command's arguments to what a job takes."""

from dataclasses import fields
from datetime import datetime
from typing import TYPE_CHECKING

from jobs.cli.arguments import Arguments
from jobs.runtime.locale import check_place
from jobs.runtime.workspace import Workspace
from sections.clock import day_span, parse_time, slot_of

if TYPE_CHECKING:
    from storage.formats import ReadOptions


def asked_days(arguments: Arguments) -> range:
    return day_span(arguments.first_date, arguments.last_date)


def has_dates(arguments: Arguments) -> bool:
    return bool(arguments.first_date or arguments.last_date)


def asked_time(workspace: Workspace, arguments: Arguments) -> datetime | None:
    return None if arguments.at is None else parse_time(arguments.at, "--at", workspace.store.timezone)


def asked_slot(workspace: Workspace, arguments: Arguments) -> int | None:
    """A time between two five-minute marks counts as the earlier one."""
    time = asked_time(workspace, arguments)
    return None if time is None else slot_of(time)


def read_options(arguments: Arguments, network_timezone: str | None = None) -> "ReadOptions":
    from storage.formats import ReadOptions  # late, so that a cycle without an inbox loads no reader

    check_place(arguments.timezone)
    given = {
        f.name: value for f in fields(ReadOptions) if (value := getattr(arguments, f.name, None)) is not None
    }
    repeated = {name: tuple(given.get(name, ())) for name in ("roads", "matrices")}
    return ReadOptions(**{"timezone": network_timezone, **given, **repeated})
