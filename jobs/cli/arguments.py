"""The commands and their flags."""

from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError, Namespace
from datetime import date
from typing import Any

Arguments = Namespace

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
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, handler: str, about: str) -> ArgumentParser:
        sub = commands.add_parser(
            name, help=about, description=f"{about[0].upper()}{about[1:]}.", allow_abbrev=False
        )
        sub.set_defaults(command=handler)
        _add_settings(sub)
        return sub

    command("demo", "forecasting:demo", "simulate a network, forecast it and show the result")

    sub = command("run", "forecasting:run", "init, ingest, daily and one cycle, from a folder of tables")
    sub.add_argument("folder", metavar="FOLDER", help="holds detectors.* and readings/ or readings.*")
    _add_place(sub)
    _add_reading(sub)
    _add_cycle(sub, "the end of the data")

    sub = command("init", "loading:init", "create or upgrade the store, and load or update the network")
    sub.add_argument(
        "folder", metavar="FOLDER", nargs="?", help="holds detectors.*, and maybe junctions.*, routes.*"
    )
    _add_place(sub)

    sub = command("ingest", "loading:ingest", "store readings, weather, holidays or incidents")
    sub.add_argument("paths", metavar="PATH", nargs="+", help="a file, a folder or an s3:// prefix")
    sub.add_argument(
        "--timezone", metavar="TZ", help="the zone of times without an offset (default: the network's)"
    )
    _add_reading(sub)

    sub = command("export", "loading:export", "write the stored readings as a plain table")
    sub.add_argument("--out", metavar="FILE", required=True, help=".csv, .csv.gz or .parquet")
    _add_dates(sub, required=False)

    sub = command("daily", "forecasting:daily", "bring the date list, health, model and scores up to date")
    _add_cycle(sub, "the end of the data", "prepare for cycles from this time on")

    sub = command("cycle", "forecasting:cycle", "forecast the whole network once")
    _add_cycle(sub, "now, or the end of data that is over a day old")

    _add_backtest(command("backtest", "backtesting:backtest", "replay the past and score the forecasts"))

    sub = command(
        "tune", "tuning:tune", "search the matching settings, and save them if they win on later days"
    )
    sub.add_argument(
        "--method", metavar="M", help="whose matching to tune (default: the configured method's)"
    )
    _add_dates(sub, required=False)
    sub.add_argument("--generations", metavar="N", type=int, help="rounds of the search (default: 8)")
    sub.add_argument("--population", metavar="N", type=int, help="candidates in each round (default: 14)")
    sub.add_argument("--seed", metavar="N", type=int, help="the same seed gives the same search (default: 0)")

    sub = command("sql", "asking:sql", "run a read-only query")
    sub.add_argument("query", metavar="QUERY")
    sub.add_argument("--csv", action="store_true", help="print CSV in place of a table")

    sub = command("route", "asking:route", "the travel time between two detectors, with its range")
    sub.add_argument("origin", metavar="FROM")
    sub.add_argument("destination", metavar="TO")
    when = sub.add_mutually_exclusive_group()
    when.add_argument(
        "--depart", metavar="T", help="when to leave (default: the newest forecast's issue time)"
    )
    when.add_argument("--arrive", metavar="T", help="when to be there; tells when to leave")

    sub = command("regions", "asking:regions", "show the regions, or regroup them")
    sub.add_argument("--count", metavar="N", type=int, help="regroup into this many")
    return parser


def _add_settings(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("settings (also ROADCAST_* variables and keys of roadcast.toml)")
    for flag, (metavar, about) in _SETTINGS.items():
        group.add_argument(flag, metavar=metavar, help=about, default=SUPPRESS)


def _add_place(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timezone", metavar="TZ", help="the network's zone, such as Asia/Taipei; a new store needs it"
    )
    parser.add_argument("--country", metavar="CC", help="whose public holidays count, such as US or GB-ENG")


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--speed-unit", choices=["kmh", "mph"], help="the unit of a column named just speed")
    parser.add_argument(
        "--step", type=int, choices=[5, 15, 60], help="minutes in an interval (default: from the times)"
    )


def _add_cycle(parser: ArgumentParser, default_time: str, about: str = 'the issue time, or "now"') -> None:
    parser.add_argument("--at", metavar="T", help=f"{about} (default: {default_time})")
    parser.add_argument("--method", metavar="M", help="the forecasting method (default: boosted)")


def _add_backtest(parser: ArgumentParser) -> None:
    _add_dates(parser, required=True)
    parser.add_argument("--every", metavar="MIN", type=int, help="minutes between issue times (default: 30)")
    parser.add_argument(
        "--method",
        dest="methods",
        metavar="M",
        action="append",
        help="repeat it for several (default: the configured method, weekly and persistence)",
    )
    parser.add_argument("--horizons", metavar="15,60", help="minutes ahead (default: 15,30,60,240,360)")
    parser.add_argument(
        "--out", metavar="FILE", help="write the forecasts as .parquet: all 72 steps, or those of --horizons"
    )
    parser.add_argument("--report", metavar="FILE", help="write an HTML page of charts")


def _add_dates(parser: ArgumentParser, required: bool) -> None:
    for flag, name in (("--from", "first"), ("--to", "last")):
        parser.add_argument(
            flag,
            dest=f"{name}_date",
            metavar="D",
            type=_date,
            required=required,
            help=f"the {name} local date",
        )


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a date. Write it like 2024-05-31.') from None
