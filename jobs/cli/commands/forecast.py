"""`roadcast run`, `daily` and `cycle`: forecast speeds and travel times."""

from __future__ import annotations

import sys
import time
from argparse import ArgumentParser
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Protocol

from jobs.cli.commands.ingest import (
    checked_read_options,
    ingest_and_report,
    init_and_report,
    read_checked_network,
)
from jobs.cli.file_flags import (
    FileArguments,
    LocaleArguments,
    add_any_file_flags,
    add_inbox_flags,
    add_locale_flags,
    add_network_filter_flags,
)
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import (
    IssueTimeArguments,
    add_issue_time_flag,
    add_method_flag,
    requested_slot,
    workspace_for,
)
from jobs.cli.terminal import say, warn
from sections.errors import InputError, RoadcastError
from sections.wording import pluralise

if TYPE_CHECKING:
    from jobs.daily.run import DailyOutcome
    from jobs.runtime.workspace import Workspace
    from storage.formats import ReadOptions


class RunArguments(LocaleArguments, IssueTimeArguments, Protocol):
    folder: str
    no_train: bool


def add_run(commands: Commands) -> None:
    parser = commands.add("run", run, "from a folder of tables to a forecast, and then a trained one")
    parser.add_argument(
        "folder", metavar="FOLDER", help="holds an agency's files, or detectors.* and readings"
    )
    add_locale_flags(parser)
    add_any_file_flags(parser)
    add_network_filter_flags(parser)
    add_issue_time_flag(parser, "the end of the data")
    add_method_flag(parser)
    parser.add_argument("--no-train", action="store_true", help="stop after the first forecast")


def run(arguments: RunArguments) -> int:
    """Go from a folder of files to a printed forecast: `init`, `ingest`, `daily` and `cycle` in turn.

    If `daily` is going to train a model, which takes minutes, the shipped model forecasts first.
    """
    from jobs.daily import run as daily_job
    from jobs.init import load_held_network
    from jobs.runtime.settings import load_settings
    from sections.clock import parse_time
    from sections.methods.registry import get_method
    from storage.formats import find_files, require_headings

    get_method(load_settings(vars(arguments)).method)
    options = checked_read_options(arguments)
    if arguments.at is not None:
        parse_time(arguments.at, "--at", arguments.timezone or "UTC")
    network, files = read_checked_network(arguments.folder, arguments), find_files([arguments.folder])
    require_headings(files, options)
    with workspace_for(arguments, create=True) as workspace:
        if arguments.at is not None and arguments.timezone is None:
            # Whether the clocks skip or repeat the time depends on the zone, which is known only now.
            known = load_held_network(workspace) or network
            parse_time(arguments.at, "--at", (known and known.timezone) or "UTC")
        init_and_report(workspace, network, arguments)
        requested = requested_slot(workspace, arguments)
        ingest_and_report(workspace, files, arguments)
        now = _end_of_data_or_now(workspace) if requested is None else requested
        if arguments.no_train or _will_train(workspace, now):
            say()
            status = _cycle_and_notify(workspace, now)
            if arguments.no_train:
                return status
            say("\nThat forecast is published. Training on these roads comes next, and Ctrl-C skips it.")
            sys.stdout.flush()
        status = _report_daily(daily_job.run_daily(workspace, now))
        say()
        return max(status, _cycle_and_notify(workspace, now))


def _will_train(workspace: Workspace, now: int) -> bool:
    """Tell whether the method has a model to train, and the store enough dates before `now` to train it on."""
    from jobs.daily.training import Trainer
    from jobs.runtime.snapshot import take_snapshot

    trainer = Trainer(workspace, take_snapshot(workspace), int(workspace.clock.day(now)))
    return trainer.trains_model(workspace.settings.method)


def add_daily(commands: Commands) -> None:
    parser = commands.add("daily", daily, "bring the date list, health, model and scores up to date")
    parser.add_argument(
        "--at", metavar="T", help="prepare for cycles from then on (default: the end of the data)"
    )
    add_method_flag(parser)


def daily(arguments: IssueTimeArguments) -> int:
    """Run the daily job. The exit status is 1 if any part of it failed."""
    from jobs.daily import run as daily_job
    from sections.methods.registry import get_method

    with workspace_for(arguments) as workspace:
        get_method(workspace.settings.method)
        return _report_daily(daily_job.run_daily(workspace, requested_slot(workspace, arguments)))


def _report_daily(outcome: DailyOutcome) -> int:
    """Print what the daily job did, and return the exit status."""
    from sections.clock import date_of

    lists = outcome.date_lists
    days = sorted({day for listed in lists.by_section.values() for day in listed.dates.day.tolist()})
    span = f", {date_of(days[0])} to {date_of(days[-1])}" if days else ""
    say(
        f"Date list: {pluralise(len(days), 'date')}{span}; {pluralise(lists.updated, 'row')} brought up to date"
    )
    for line in outcome.done:
        say(line)
    if outcome.dates_scored:
        say(f"Scores: {pluralise(outcome.dates_scored, 'date')} brought up to date in forecast_scores")
    for line in outcome.failures:
        warn(line)
    return int(bool(outcome.failures))


class CycleArguments(IssueTimeArguments, FileArguments, Protocol):
    """The arguments of a scheduled forecast, of speeds or of demand."""

    wait: bool


def add_cycle(commands: Commands) -> None:
    parser = commands.add("cycle", cycle, "forecast the whole network once")
    add_issue_time_flag(parser)
    add_method_flag(parser)
    add_wait_and_inbox_flags(parser)


def cycle(arguments: CycleArguments) -> int:
    """Forecast the network once, and print a summary. The exit status is 1 if nothing was forecast."""
    from sections.clock import SLOTS_PER_DAY, slot_of
    from sections.methods.registry import get_method

    with workspace_for(arguments) as workspace:
        get_method(workspace.settings.method)
        now = requested_slot(workspace, arguments)
        wait_and_take_inbox(workspace, arguments)
        end = _end_of_data(workspace)
        if now is None:
            now = slot_of(datetime.now(UTC))
            if now - end > SLOTS_PER_DAY:
                warn(
                    f"The readings end at {workspace.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then."
                )
                now = end
        return _cycle_and_notify(workspace, now)


def _cycle_and_notify(workspace: Workspace, now: int) -> int:
    """Publish and report a cycle, then deliver the notifications that are due. Only the cycle sets the status."""
    from jobs import cycle as cycle_job
    from jobs.cli.cycle_report import report_cycle
    from jobs.notify.delivery import deliver_once

    status = report_cycle(cycle_job.run_cycle(workspace, now, workspace.settings.method))
    deliver_once(workspace)
    return status


def add_wait_and_inbox_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="first wait for late data: late_s past the mark")
    add_inbox_flags(parser, "none")


def wait_and_take_inbox(workspace: Workspace, arguments: CycleArguments) -> None:
    """Get ready for a scheduled forecast: wait for late data if --wait is given, then ingest any inbox."""
    from sections.clock import SLOT_S, slot_of

    options = checked_read_options(arguments, workspace.store.timezone)
    if arguments.wait:
        mark = slot_of(datetime.now(UTC))
        time.sleep(max(mark * SLOT_S + workspace.settings.late_s - time.time(), 0))
    if workspace.settings.inbox is not None:
        _take_inbox(workspace, workspace.settings.inbox, options)


def _take_inbox(workspace: Workspace, url: str, options: ReadOptions) -> None:
    """Ingest the inbox. A failure is only a warning: the forecast is still made, and flagged if it is stale."""
    from jobs.cli.ingest_report import report_files
    from jobs.ingest.inbox import ingest_inbox
    from storage.inbox import Inbox

    try:
        if outcomes := ingest_inbox(workspace, Inbox(url), options):
            report_files(outcomes, workspace.clock)
    except (RoadcastError, OSError) as error:
        warn(str(error))


def _end_of_data_or_now(workspace: Workspace) -> int:
    """Return the slot at which the stored readings end, or the present slot if they end in the future."""
    from sections.clock import slot_of

    end, now = _end_of_data(workspace), slot_of(datetime.now(UTC))
    if end > now:
        warn(
            f"The readings end at {workspace.clock.time(end):%Y-%m-%d %H:%M}, which is in the future; "
            "forecasting from now. Check their time zone."
        )
    return min(end, now)


def _end_of_data(workspace: Workspace) -> int:
    """Return the slot at which the stored readings end."""
    if (end := workspace.data_until()) is None:
        raise InputError("The store has no readings. Load some with `roadcast ingest PATH`.")
    return end
