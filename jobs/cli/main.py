"""The entry point: list the commands, run one, and turn a failure into one message and an exit status."""

import atexit
import gc
import logging
import os
import sys
import tempfile
from argparse import Action, ArgumentParser
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any

from cluster.memory import collect_garbage_less_often
from jobs.cli.commands import (
    cluster,
    demand,
    demand_analysis,
    demo,
    evaluate,
    export,
    feeds,
    forecast,
    ingest,
    maintenance,
    planning,
    query,
    removal,
    serve,
)
from jobs.cli.heartbeat import heartbeat
from jobs.cli.logs import is_json_logging, start_logging
from jobs.cli.parser import CommandParser, Commands, add_settings_flags
from jobs.cli.terminal import ignore_broken_pipe
from sections.errors import InputError, RoadcastError

_INTERRUPTED_STATUS = 130
_LONGEST_SOCKET_FOLDER = 60


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return its exit status. By default it is the process's own command."""
    if argv is None:
        tune_process()
    words = list(sys.argv[1:] if argv is None else argv)
    if "--bbox" in words[:-1]:  # argparse would take a western (negative) longitude for a flag
        at = words.index("--bbox")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    arguments = build_parser().parse_args(words)
    start_logging()
    status = 0
    try:
        with heartbeat.running() if argv is None else nullcontext(), ignore_broken_pipe(sys.stdout):
            status = arguments.handler(arguments) or 0
            sys.stdout.flush()
    except (RoadcastError, OSError) as error:
        if is_json_logging():
            logging.getLogger(__name__).error("%s", error, extra={"event": "command_failed"})
        else:
            print(f"roadcast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
    return status


def tune_process() -> None:
    """Make a command start and end sooner, in ways that a library must not impose on its caller's process."""
    collect_garbage_less_often()
    # Otherwise the interpreter ends by tracing every imported module for garbage.
    atexit.register(gc.freeze)
    # The fork server's socket is in the temporary folder, and a socket's path is limited to 107 bytes.
    if sys.platform == "linux" and len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_SOCKET_FOLDER:
        os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")


@cache
def build_parser() -> ArgumentParser:
    """Return the parser of all commands. `--help` lists them in the order in which they are added here."""
    parser = CommandParser(
        prog="roadcast",
        description="Forecasts freeway speeds and travel times six hours ahead. Try: roadcast demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version")
    add_settings_flags(parser)

    commands = Commands(parser)
    demo.add_demo(commands)
    forecast.add_run(commands)
    feeds.add_follow(commands)
    ingest.add_init(commands)
    ingest.add_ingest(commands)
    feeds.add_fetch(commands)
    ingest.add_convert(commands)
    removal.add_undo(commands)
    removal.add_delete(commands)
    export.add_export(commands)
    forecast.add_daily(commands)
    forecast.add_cycle(commands)
    serve.add_serve(commands)
    serve.add_dashboard(commands)
    maintenance.add_status(commands)
    cluster.add_scheduler(commands)
    cluster.add_worker(commands)
    maintenance.add_backup(commands)
    maintenance.add_restore(commands)
    evaluate.add_backtest(commands)
    evaluate.add_tune(commands)
    query.add_sql(commands)
    serve.add_database(commands)
    evaluate.add_report(commands)
    query.add_route(commands)
    query.add_regions(commands)

    demand_commands = commands.add_group("demand", "forecast and estimate origin-destination demand")
    demand.add_ingest(demand_commands)
    demand.add_forecast(demand_commands)
    demand.add_export(demand_commands)
    demand_analysis.add_backtest(demand_commands)
    demand_analysis.add_patterns(demand_commands)
    demand_analysis.add_estimate(demand_commands)
    demand_analysis.add_report(demand_commands)
    planning.add_distribute(demand_commands)
    planning.add_assign(demand_commands)
    planning.add_adjust(demand_commands)
    planning.add_what_if(demand_commands)
    return parser


class _PrintVersion(Action):
    """Like argparse's own version action, but looks the version up only when it is asked for."""

    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"roadcast {version('roadcast')}")
        parser.exit()
