"""`roadcast demo`: forecast a simulated network, with no data or settings needed."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import add_dashboard_address_flags, settings_for, workspace_for
from jobs.cli.terminal import ProgressBars, say


class DemoArguments(Arguments, Protocol):
    serve: bool


def add_demo(commands: Commands) -> None:
    parser = commands.add("demo", demo, "simulate a network, forecast it and show the result")
    parser.add_argument("--serve", action="store_true", help="go on live, on a fast simulated clock")
    add_dashboard_address_flags(parser)


def demo(arguments: DemoArguments) -> int:
    """Simulate and forecast a network, print the forecast, and suggest commands to try next."""
    from jobs import demo as demo_job
    from jobs.cli.cycle_report import report_cycle
    from jobs.cli.ingest_report import report_network

    say(f"All data here is simulated: an invented network and {demo_job.HISTORY_DAYS} days of its traffic.")
    if arguments.serve:
        return _serve_live_demo(arguments)
    with workspace_for(arguments, create=True) as workspace:
        *_, newest = demo_job.run_demo(workspace)
        report_network(workspace)
        say()
        status = report_cycle(newest)
    typed_home = vars(arguments).get("home")
    home = "" if typed_home is None else f" --home {shlex.quote(typed_home)}"
    program, route = program_as_typed(), newest.layout.routes[0]
    say(f"\nThe simulated store is in {workspace.settings.home}. Try next:")
    say(f'  {program} sql "select * from latest_travel_time_forecasts limit 10"{home}')
    say(f'  {program} sql "select * from matches order by issued_at desc, section_id, rank limit 6"{home}')
    say(f"  {program} route {route.from_detector} {route.to_detector} --arrive 18:00{home}")
    say(f"  {program} dashboard{home}")
    say(f"  {program} demo --serve{home}    # live, on a fast simulated clock")
    say(f"  {program} run YOUR-FOLDER --timezone YOUR/ZONE --home my-network")
    return status


def program_as_typed() -> str:
    """Return what a user must type to run Roadcast. After `make demo` the program is not on the PATH."""
    called, on_path = Path(sys.argv[0]), shutil.which("roadcast")
    if called.stem != "roadcast" or (on_path and Path(on_path).resolve() == called.resolve()):
        return "roadcast"
    return shlex.quote(sys.argv[0])


def _serve_live_demo(arguments: DemoArguments) -> int:
    from dataclasses import replace

    from dashboard.server import listen
    from jobs import demo as demo_job
    from jobs.cli.serving import run_server, stop_on_signal
    from jobs.runtime.progress import Progress
    from jobs.runtime.workspace import open_workspace

    settings = replace(settings_for(arguments, unattended=True), method=demo_job.METHOD)
    with (
        listen(settings.host, settings.port) as listener,
        open_workspace(settings, ProgressBars(), True) as workspace,
    ):
        live = demo_job.LiveDemo(workspace)
        workspace.progress = Progress()
        say(f"Five simulated minutes pass every {demo_job.SECONDS_PER_CYCLE} seconds. Stop with Ctrl-C.")
        with stop_on_signal() as stop:
            run_server(workspace, live.store_new_readings, live.pace, listener, stop)
    return 0
