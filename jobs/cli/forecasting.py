"""The commands that forecast."""

import time
from datetime import UTC, datetime

from jobs import cycle as cycle_job
from jobs import daily as daily_job
from jobs.cli.arguments import Arguments
from jobs.cli.summary import report_cycle
from jobs.cli.terminal import counted, say, warn, workspace_for
from jobs.settings import load_settings
from jobs.workspace import Workspace
from sections.clock import SLOT_S, SLOTS_PER_DAY, date_of, slot_of
from sections.errors import InputError, RoadcastError
from sections.methods.registry import method_named
from sections.typed_times import parse_time
from storage.tables.stored_days import data_until


def run(arguments: Arguments) -> int:
    from jobs.cli.loading import checked_network, ingest_and_report, init_and_report
    from storage.formats import find_files

    method_named(load_settings(vars(arguments)).method)
    network, files = checked_network(arguments), find_files([arguments.folder])
    with workspace_for(arguments, create=True) as workspace:
        init_and_report(workspace, network, arguments)
        asked = _asked_slot(workspace, arguments)
        ingest_and_report(workspace, files, arguments)
        now = _end_of_data(workspace) if asked is None else asked
        status = _report_daily(daily_job.daily(workspace, now))
        say()
        return max(status, report_cycle(cycle_job.cycle(workspace, now, workspace.settings.method)))


def daily(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        return _report_daily(daily_job.daily(workspace, _asked_slot(workspace, arguments)))


def cycle(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        method_named(workspace.settings.method)
        now = _asked_slot(workspace, arguments)
        await_input(workspace, arguments)
        end = _end_of_data(workspace)
        if now is None:
            now = slot_of(datetime.now(UTC))
            if now - end > SLOTS_PER_DAY:
                warn(
                    f"The readings end at {workspace.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then."
                )
                now = end
        return report_cycle(cycle_job.cycle(workspace, now, workspace.settings.method))


def await_input(workspace: Workspace, arguments: Arguments) -> None:
    if arguments.wait:
        mark = slot_of(datetime.now(UTC))
        time.sleep(max(mark * SLOT_S + workspace.settings.late_s - time.time(), 0))
    if workspace.settings.inbox is not None:
        _take_inbox(workspace, workspace.settings.inbox, arguments)


def _take_inbox(workspace: Workspace, url: str, arguments: Arguments) -> None:
    """Whatever happens, the cycle runs: it is flagged if its input is stale."""
    from jobs.cli.ingest_report import report_files
    from jobs.cli.loading import read_options
    from jobs.inbox import take_inbox
    from storage.inbox import Inbox

    options = read_options(arguments, workspace.store.timezone)
    try:
        if outcomes := take_inbox(workspace, Inbox(url), options):
            report_files(outcomes, workspace.clock)
    except (RoadcastError, OSError) as error:
        warn(str(error))


def _asked_slot(workspace: Workspace, arguments: Arguments) -> int | None:
    """A time between two five-minute marks counts as the earlier one."""
    return (
        None if arguments.at is None else slot_of(parse_time(arguments.at, "--at", workspace.store.timezone))
    )


def _end_of_data(workspace: Workspace) -> int:
    with workspace.database.snapshot() as connection:
        end = data_until(connection)
    if end is None:
        raise InputError("The store has no readings. Load some with `roadcast ingest PATH`.")
    return end


def _report_daily(outcome: daily_job.DailyOutcome) -> int:
    lists = outcome.date_lists
    days = sorted({day for listed in lists.by_section.values() for day in listed.dates.day.tolist()})
    span = f", {date_of(days[0])} to {date_of(days[-1])}" if days else ""
    say(f"Date list: {counted(len(days), 'date')}{span}; {counted(lists.updated, 'row')} brought up to date")
    for line in outcome.done:
        say(line)
    if outcome.dates_scored:
        say(f"Scores: {counted(outcome.dates_scored, 'date')} brought up to date in forecast_scores")
    for line in outcome.failures:
        warn(line)
    return int(bool(outcome.failures))
