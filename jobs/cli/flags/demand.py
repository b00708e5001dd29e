"""The commands below `roadcast demand` that work on the store, and their flags."""

from argparse import ArgumentParser

from jobs.cli.flags.reading import add_reading_demand, add_reading_matrices
from jobs.cli.flags.shared import (
    AddCommand,
    add_backtest,
    add_dates,
    add_issue_time,
    add_method,
    add_paths,
    add_place,
    add_report,
    add_waiting,
)
from jobs.cli.flags.values import names, positive, whole_number

_KINDS = ".csv, .csv.gz, .parquet or .omx"


def add_demand(command: AddCommand) -> None:
    sub = command("ingest", "demand.loading:ingest", "store O-D tables or trip records")
    add_paths(sub)
    about = "from 5min to 1d (default: the store's; in a new one, the table's own, or 1h for trip records)"
    sub.add_argument("--interval", metavar="1h", help=about)
    add_place(sub)
    add_reading_demand(sub)

    sub = command("forecast", "demand.forecasting:forecast", "forecast the O-D matrices")
    add_issue_time(sub)
    add_method(sub, "od-analog", dest="od_method")
    sub.add_argument("--out", metavar="FILE", help=f"also write it as {_KINDS}")
    add_waiting(sub)

    sub = command("export", "demand.loading:export", "write the stored trips, or an O-D forecast, to a file")
    sub.add_argument("--out", metavar="FILE", required=True, help=_KINDS)
    add_dates(sub, required=False)
    sub.add_argument("--forecasts", action="store_true", help="in place of the stored trips")
    sub.add_argument("--at", metavar="T", help="the forecast's issue time (default: the newest)")

    sub = command("backtest", "demand.studies:backtest", "replay past O-D forecasts and score them")
    add_backtest(sub, "and od-weekly", "write the forecasts as .parquet")
    about = "the hours of issue (default: 9,13,17)"
    sub.add_argument("--hours", metavar="9,13,17", type=_hours, default=[9, 13, 17], help=about)

    _add_patterns(
        command("patterns", "demand.studies:patterns", "classify the matrices, and tell the next classes")
    )
    about = "estimate five-minute O-D from the stored counts and speeds"
    _add_estimate(command("estimate", "demand.estimating:estimate", about))

    sub = command(
        "report", "demand.estimating:report", "write a page on the demand, and the fit of its estimates"
    )
    add_dates(sub, required=False)
    sub.add_argument(
        "--out", metavar="FILE", default="demand-report.html", help="the page (default: %(default)s)"
    )


def _add_patterns(sub: ArgumentParser) -> None:
    add_dates(sub, required=False)
    sub.add_argument(
        "--interval", metavar="8h", help="of one matrix: a multiple of the store's (default: 8h)"
    )
    about = "how many of the busiest to keep (default: 30)"
    sub.add_argument("--zones", metavar="N", type=whole_number(2, 2000), default=30, help=about)
    size = sub.add_mutually_exclusive_group()
    about = "how many to aim for (default: 4)"
    size.add_argument("--classes", metavar="N", type=whole_number(1, 200), default=4, help=about)
    size.add_argument(
        "--delta", metavar="D", type=positive, help="the furthest that a matrix is from its class"
    )
    add_report(sub, "with the calendar")


def _add_estimate(sub: ArgumentParser) -> None:
    add_dates(sub, required=True)
    about = "repeatable, or with commas (default: all)"
    sub.add_argument("--road", dest="roads", metavar="R", action="extend", type=names, help=about)
    sub.add_argument("--direction", metavar="D", help="only these carriageways, such as S")
    sub.add_argument("--prior", metavar="FILE", help="a matrix to stay near, of any scale (default: gravity)")
    about = "detectors whose counts only judge the fit; repeatable, or with commas"
    sub.add_argument("--leave-out", dest="left_out", metavar="ID", action="extend", type=names, help=about)
    about = "the second is Ma and Qian's (default: accelerated)"
    sub.add_argument("--solver", choices=["accelerated", "stochastic"], default="accelerated", help=about)
    sub.add_argument("--again", action="store_true", help="also the dates that are up to date")
    add_reading_matrices(sub)


def _hours(text: str) -> list[int]:
    return list(map(whole_number(0, 23), text.split(",")))
