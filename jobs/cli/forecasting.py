"""The commands that forecast."""

from datetime import UTC, datetime

from jobs import cycle as cycle_job
from jobs.cli.arguments import Arguments
from jobs.cli.awaiting import await_input
from jobs.cli.cycle_report import report_cycle
from jobs.cli.inputs import asked_slot
from jobs.cli.terminal import say, warn, workspace_for
from jobs.daily import run as daily_job
from jobs.runtime.settings import load_settings
from jobs.runtime.workspace import Workspace
from sections.clock import SLOTS_PER_DAY, date_of, slot_of
from sections.errors import InputError
from sections.methods.registry import method_named
from sections.wording import counted


def run(arguments: Arguments) -> int:
    from jobs.cli.loading import checked_network, ingest_and_report, init_and_report
    from storage.formats import find_files

    method_named(load_settings(vars(arguments)).method)
    network, files = checked_network(arguments), find_files([arguments.folder])
    with workspace_for(arguments, create=True) as workspace:
        init_and_report(workspace, network, arguments)
        asked = asked_slot(workspace, arguments)
        ingest_and_report(workspace, files, arguments)
        now = _end_of_data(workspace) if asked is None else asked
        status = _report_daily(daily_job.daily(workspace, now))
        say()
        return max(status, report_cycle(cycle_job.cycle(workspace, now, workspace.settings.method)))


def daily(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        return _report_daily(daily_job.daily(workspace, asked_slot(workspace, arguments)))


def cycle(arguments: Arguments) -> int:
    with workspace_for(arguments) as workspace:
        method_named(workspace.settings.method)
        now = asked_slot(workspace, arguments)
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


def _end_of_data(workspace: Workspace) -> int:
    if (end := workspace.data_until()) is None:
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
