"""The commands below `roadcast demand`, and their flags."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from jobs.cli.flags.planning import add_planning
from jobs.cli.flags.reading import add_reading
from jobs.cli.flags.shared import add_dates, add_inbox, add_place

_KINDS = ".csv, .csv.gz, .parquet or .omx"


def add_demand(command: Callable[[str, str, str], ArgumentParser]) -> None:
    sub = command("ingest", "demand:ingest", "store O-D tables or trip records")
    sub.add_argument("paths", metavar="PATH", nargs="+", help="a file, a folder or an s3:// prefix")
    about = "from 5min to 1d (default: the store's; in a new one, the table's own, or 1h for trip records)"
    sub.add_argument("--interval", metavar="1h", help=about)
    add_place(sub)
    add_reading(sub, of_demand=True)

    sub = command("forecast", "demand:forecast", "forecast the O-D matrices")
    sub.add_argument(
        "--at", metavar="T", help="the issue time (default: now, or the end of data that is old)"
    )
    sub.add_argument("--method", dest="od_method", metavar="M", help="(default: od-analog)")
    sub.add_argument("--out", metavar="FILE", help=f"also write it as {_KINDS}")
    sub.add_argument("--wait", action="store_true", help="first wait for late data: late_s past the mark")
    add_inbox(sub, "none")

    sub = command("export", "demand:export", "write a stored O-D forecast, or the stored trips, to a file")
    sub.add_argument("--out", metavar="FILE", required=True, help=_KINDS)
    sub.add_argument("--at", metavar="T", help="the forecast's issue time (default: the newest)")
    sub.add_argument("--history", action="store_true", help="the stored trips, in place of a forecast")
    add_dates(sub, required=False)

    sub = command("backtest", "demand_studies:backtest", "replay past O-D forecasts and score them")
    add_dates(sub, required=True)
    sub.add_argument(
        "--hours", metavar="9,13,17", type=_hours, default=[9, 13, 17], help="the hours of issue"
    )
    about = "repeat it for several (default: the configured method and od-weekly)"
    sub.add_argument("--method", dest="methods", metavar="M", action="append", help=about)
    sub.add_argument("--out", metavar="FILE", help="write the forecasts as .parquet")
    sub.add_argument("--report", metavar="FILE", help="write an HTML page of charts")

    sub = command("patterns", "demand_studies:patterns", "classify the matrices, and tell the next classes")
    add_dates(sub, required=False)
    sub.add_argument(
        "--interval", metavar="8h", help="of one matrix: a multiple of the store's (default: 8h)"
    )
    sub.add_argument(
        "--zones", metavar="N", type=counting(2, 2000), default=30, help="the busiest (default: 30)"
    )
    size = sub.add_mutually_exclusive_group()
    size.add_argument(
        "--classes", metavar="N", type=counting(1, 200), default=4, help="how many to aim for (default: 4)"
    )
    size.add_argument(
        "--delta", metavar="D", type=positive, help="the furthest that a matrix is from its class"
    )
    sub.add_argument("--report", metavar="FILE", help="write an HTML page with the calendar")

    sub = command(
        "estimate", "estimating:estimate", "estimate five-minute O-D from the stored counts and speeds"
    )
    add_dates(sub, required=True)
    sub.add_argument("--road", dest="roads", metavar="R", action="append", help="repeatable (default: all)")
    sub.add_argument("--direction", metavar="D", help="only these carriageways, such as S")
    sub.add_argument("--prior", metavar="FILE", help="a matrix to stay near, of any scale (default: gravity)")
    about = "detectors whose counts only judge the fit; repeatable, or with commas"
    sub.add_argument(
        "--leave-out",
        dest="left_out",
        metavar="ID",
        action="extend",
        type=lambda text: text.split(","),
        help=about,
    )
    sub.add_argument(
        "--solver",
        choices=["accelerated", "stochastic"],
        default="accelerated",
        help="the second is the paper's",
    )
    sub.add_argument("--again", action="store_true", help="also the dates that are up to date")

    sub = command(
        "report", "estimating:report", "write a page on the estimated demand: its fit and its patterns"
    )
    add_dates(sub, required=False)
    sub.add_argument(
        "--out", "--report", metavar="FILE", default="demand-report.html", help="(default: %(default)s)"
    )

    add_planning(command)


def counting(least: int, most: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.strip().isdecimal() or not least <= int(text) <= most:
            raise ArgumentTypeError(f'"{text}" is not a whole number from {least} to {most}.')
        return int(text)

    return count


def positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = 0
    if not 0 < number < float("inf"):
        raise ArgumentTypeError(f'"{text}" is not a number above 0.')
    return number


def _hours(text: str) -> list[int]:
    return list(map(counting(0, 23), text.split(",")))
