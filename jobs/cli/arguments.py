"""The commands and their flags."""

from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from typing import Any

from jobs.cli.flags.demand import add_demand
from jobs.cli.flags.planning import add_planning
from jobs.cli.flags.reading import add_picking, add_reading, add_reading_network, add_zone_of_files
from jobs.cli.flags.shared import (
    AddCommand,
    add_backtest,
    add_dates,
    add_inbox,
    add_issue_time,
    add_method,
    add_paths,
    add_place,
    add_waiting,
)
from jobs.cli.flags.values import whole_number

Arguments = Namespace
_PORT = whole_number(0, 65_535)

_SETTINGS = {
    "--home": ("FOLDER", "the home folder (default ./roadcast-data)"),
    "--database-url": ("URL", "a PostgreSQL server (default: an embedded one in the home folder)"),
    "--store-url": (
        "URL",
        "a folder or s3://bucket/prefix for the history (default: zarr/ in the home folder)",
    ),
    "--scheduler": ("ADDRESS", "a Dask scheduler (default: a cluster on this machine)"),
    "--workers": ("N", "workers of the cluster on this machine (default: one for each core, up to 8)"),
}


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"roadcast {version('roadcast')}")
        parser.exit()


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="roadcast",
        description="Forecasts freeway speeds and travel times six hours ahead. Try: roadcast demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version")
    _add_settings(parser)
    command = _commands_of(parser)

    sub = command("demo", "demo:demo", "simulate a network, forecast it and show the result")
    sub.add_argument("--serve", action="store_true", help="go on live, on a fast simulated clock")
    _add_listening(sub)

    sub = command("run", "forecasting:run", "init, ingest, daily and one cycle, from a folder of tables")
    sub.add_argument("folder", metavar="FOLDER", help="holds an agency's files, or detectors.* and readings")
    add_place(sub)
    add_reading(sub)
    add_picking(sub)
    add_issue_time(sub, "the end of the data")
    add_method(sub)

    sub = command("init", "loading:init", "create or upgrade the store, and load or update the network")
    sub.add_argument(
        "folder", metavar="FOLDER", nargs="?", help="holds detectors.*, and maybe junctions.*, routes.*"
    )
    add_place(sub)
    add_reading_network(sub)
    add_picking(sub)

    sub = command("ingest", "loading:ingest", "store readings, weather, holidays, incidents or demand")
    add_paths(sub)
    add_zone_of_files(sub)
    add_reading(sub)

    sub = command("convert", "loading:convert", "print any readable file as a plain CSV table")
    sub.add_argument("file", metavar="FILE", help="a plain table, or an agency's download")
    sub.add_argument("--timezone", metavar="TZ", help="the zone of times without an offset")
    add_reading(sub)
    add_picking(sub)

    sub = command("export", "exporting:export", "write the stored readings, or forecasts, to a file")
    sub.add_argument("--out", metavar="FILE", required=True, help=".csv, .csv.gz, .parquet or .geojson")
    add_dates(sub, required=False)
    sub.add_argument(
        "--forecasts",
        nargs="?",
        const="speeds",
        choices=["speeds", "travel-times"],
        help="in place of readings",
    )
    sub.add_argument(
        "--at", metavar="T", help="the cycle's issue time (default: the newest, or all of the dates)"
    )
    sub.add_argument("--horizon", metavar="MIN", type=int, help="only the step that ends so long after it")
    sub.add_argument(
        "--osrm", metavar="PAIRS", help="write segment speeds, given detector_id,from_node,to_node"
    )

    sub = command("daily", "forecasting:daily", "bring the date list, health, model and scores up to date")
    sub.add_argument(
        "--at", metavar="T", help="prepare for cycles from then on (default: the end of the data)"
    )
    add_method(sub)

    sub = command("cycle", "forecasting:cycle", "forecast the whole network once")
    add_issue_time(sub)
    add_method(sub)
    add_waiting(sub)

    _add_operating(command)

    _add_backtest(command("backtest", "backtesting:backtest", "replay the past and score the forecasts"))

    sub = command(
        "tune", "tuning:tune", "search the matching settings, and save them if they win on later days"
    )
    sub.add_argument(
        "--method", metavar="M", help="whose matching to tune (default: the configured method's)"
    )
    add_dates(sub, required=False)
    sub.add_argument("--generations", metavar="N", type=int, help="rounds of the search (default: 8)")
    sub.add_argument("--population", metavar="N", type=int, help="candidates in each round (default: 14)")
    sub.add_argument("--seed", metavar="N", type=int, help="the same seed gives the same search (default: 0)")

    sub = command("sql", "asking:sql", "run a read-only query")
    sub.add_argument("query", metavar="QUERY", help='such as "select * from cycles"')
    sub.add_argument("--csv", action="store_true", help="print CSV in place of a table")

    sub = command("route", "asking:route", "the travel time between two detectors, with its range")
    sub.add_argument("origin", metavar="FROM", help="the detector at which the trip begins")
    sub.add_argument("destination", metavar="TO", help="the one at which it ends")
    when = sub.add_mutually_exclusive_group()
    when.add_argument(
        "--depart", metavar="T", help="when to leave (default: the newest forecast's issue time)"
    )
    when.add_argument("--arrive", metavar="T", help="when to be there; tells when to leave")

    sub = command("regions", "asking:regions", "show the regions, or regroup them")
    sub.add_argument("--count", metavar="N", type=int, help="regroup into this many")

    of_demand = _commands_of(command("demand", "", "forecast and estimate origin-destination demand"))
    add_demand(of_demand)
    add_planning(of_demand)
    return parser


def _commands_of(parser: ArgumentParser) -> AddCommand:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, handler: str, about: str) -> ArgumentParser:
        sub = commands.add_parser(
            name, help=about, description=f"{about[0].upper()}{about[1:]}.", allow_abbrev=False
        )
        sub.set_defaults(command=handler)
        _add_settings(sub)
        return sub

    return command


def _add_operating(command: AddCommand) -> None:
    sub = command("serve", "serving:serve", "ingest, cycle and run daily unattended, and serve the dashboard")
    add_inbox(sub, "inbox/ in the home folder")
    _add_listening(sub)
    add_method(sub)

    _add_listening(
        command("dashboard", "serving:dashboard", "serve the dashboard, the API and the metrics alone")
    )

    sub = command("status", "operating:status", "show freshness and workers by region; exits 1 when stale")
    sub.add_argument("--json", action="store_true", help="print one JSON object")

    sub = command("scheduler", "clustering:scheduler", "run a Dask scheduler")
    _add_ports(sub, "127.0.0.1", 8786)

    sub = command("worker", "clustering:worker", "run a Dask worker for a region")
    sub.add_argument(
        "--region",
        dest="regions",
        metavar="R",
        action="append",
        help="repeatable (default: any that has none)",
    )
    sub.add_argument(
        "--name", metavar="NAME", help="unique in the cluster (default: host name and process id)"
    )
    _add_ports(sub, None, 0)

    sub = command("backup", "operating:backup", "copy the database and the store, as at one moment")
    sub.add_argument("destination", metavar="DESTINATION", help="a new folder or s3:// prefix")

    sub = command("restore", "operating:restore", "fill an empty database and store from a backup")
    sub.add_argument("source", metavar="SOURCE", help="the backup's folder or s3:// prefix")


def _add_listening(parser: ArgumentParser) -> None:
    parser.add_argument("--host", metavar="H", help="the dashboard's address (default: 127.0.0.1)")
    parser.add_argument("--port", metavar="N", help="its port (default: 8000)")


def _add_ports(parser: ArgumentParser, host: str | None, port: int) -> None:
    about = f"the address to listen on (default: {host or 'the one that reaches the scheduler'})"
    parser.add_argument("--host", dest="listen_host", metavar="H", default=host, help=about)
    about = f"its port (default: {port or 'any free one'})"
    parser.add_argument("--port", dest="listen_port", metavar="N", type=_PORT, default=port, help=about)
    parser.add_argument("--health-port", metavar="N", type=_PORT, help="answer GET /health there")


def _add_settings(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("settings (also ROADCAST_* variables and keys of roadcast.toml)")
    for flag, (metavar, about) in _SETTINGS.items():
        group.add_argument(flag, metavar=metavar, help=about, default=SUPPRESS)


def _add_backtest(parser: ArgumentParser) -> None:
    about = "write the forecasts as .parquet: all 72 steps, or those of --horizons"
    add_backtest(parser, "weekly and persistence", about)
    parser.add_argument("--every", metavar="MIN", type=int, help="minutes between issue times (default: 30)")
    parser.add_argument("--horizons", metavar="15,60", help="minutes ahead (default: 15,30,60,240,360)")
