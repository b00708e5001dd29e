"""The command that needs no data."""

import shlex
from dataclasses import replace

from jobs import demo as demo_job
from jobs.cli.arguments import Arguments
from jobs.cli.loading import report_network
from jobs.cli.summary import report_cycle
from jobs.cli.terminal import Bars, say, settings_for, workspace_for
from jobs.progress import Progress
from jobs.workspace import open_workspace


def demo(arguments: Arguments) -> int:
    say(f"All data here is simulated: an invented network and {demo_job.HISTORY_DAYS} days of its traffic.")
    if arguments.serve:
        return _serve(arguments)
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
    say(f"  roadcast dashboard{home}")
    say(f"  roadcast demo --serve{home}    # live, on a fast simulated clock")
    say("  roadcast run YOUR-FOLDER --timezone YOUR/ZONE --home my-network")
    return status


def _serve(arguments: Arguments) -> int:
    from dashboard.server import listen
    from jobs.cli.serving import run_server, stopping

    settings = replace(settings_for(arguments, unattended=True), method=demo_job.METHOD)
    with (
        listen(settings.host, settings.port) as listener,
        open_workspace(settings, Bars(), True) as workspace,
    ):
        live = demo_job.LiveDemo(workspace)
        workspace.progress = Progress()
        say(f"Five simulated minutes pass every {demo_job.SECONDS_A_CYCLE} seconds. Stop with Ctrl-C.")
        with stopping() as stop:
            run_server(workspace, live.take_input, live.pace, listener, stop)
    return 0
