"""The commands that forecast."""

import shlex
from datetime import UTC, datetime

from jobs import cycle as cycle_job
from jobs import daily as daily_job
from jobs.cli.arguments import Arguments
from jobs.cli.summary import report_cycle
from jobs.cli.terminal import counted, say, warn, workspace_for
from jobs.cli.times import parse_time
from jobs.settings import load_settings
from jobs.workspace import Workspace
from sections.clock import SLOTS_PER_DAY, date_of, slot_of
from sections.errors import InputError
from sections.methods.registry import method_named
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
        now, end = _asked_slot(workspace, arguments), _end_of_data(workspace)
        if now is None:
            now = slot_of(datetime.now(UTC))
            if now - end > SLOTS_PER_DAY:
                warn(
                    f"The readings end at {workspace.clock.time(end):%Y-%m-%d %H:%M}; forecasting from then."
                )
                now = end
        return report_cycle(cycle_job.cycle(workspace, now, workspace.settings.method))


def demo(arguments: Arguments) -> int:
    from jobs import demo as demo_job
    from jobs.cli.loading import report_network

    say(f"All data here is simulated: an invented network and {demo_job.HISTORY_DAYS} days of its traffic.")
    with workspace_for(arguments, create=True) as workspace:
        *_, newest = demo_job.demo(workspace)
        report_network(workspace)
        say()
        status = report_cycle(newest)
    home = f" --home {shlex.quote(arguments.home)}" if "home" in arguments else ""
    route = newest.layout.routes[0]
    say(f"\nThe simulated store is in {workspace.settings.home}. Try next:")
    say(f'  roadcast sql "select * from latest_travel_time_forecasts limit 10"{home}')
    say(f'  roadcast sql "select * from matches order by issued_at desc, section_id, rank limit 6"{home}')
    say(f"  roadcast route {route.from_detector} {route.to_detector} --arrive 18:00{home}")
    say(f"  roadcast daily{home} && roadcast cycle{home}    # trains the default method, and uses it")
    say("  roadcast run YOUR-FOLDER --timezone YOUR/ZONE --home my-network")
    return status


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
    for section_id, cause in lists.failures.items():
        warn(f"Section {section_id} failed: {cause}")
    for line in outcome.learned:
        say(line)
    if outcome.dates_scored:
        say(f"Scores: {counted(outcome.dates_scored, 'date')} brought up to date in forecast_scores")
    for line in outcome.failures:
        warn(line)
    return int(bool(lists.failures or outcome.failures))
