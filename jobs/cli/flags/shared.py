"""Flags that several commands have, above all those of speeds and their twins for demand."""

from argparse import ArgumentParser
from collections.abc import Callable

from jobs.cli.flags.reading import add_reading, add_zone_of_files
from jobs.cli.flags.values import local_date

AddCommand = Callable[[str, str, str], ArgumentParser]
"""From a command's name, its handler as `module:function` below jobs.cli, and what it does."""


def add_paths(parser: ArgumentParser) -> None:
    parser.add_argument("paths", metavar="PATH", nargs="+", help="a file, a folder or an s3:// prefix")


def add_place(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timezone", metavar="TZ", help="the network's zone, such as Asia/Taipei; a new store needs it"
    )
    parser.add_argument("--country", metavar="CC", help="whose public holidays count, such as US or GB-ENG")


def add_dates(parser: ArgumentParser, required: bool) -> None:
    for flag, name in (("--from", "first"), ("--to", "last")):
        about = f"the {name} local date"
        parser.add_argument(
            flag, dest=f"{name}_date", metavar="D", type=local_date, required=required, help=about
        )


def add_issue_time(
    parser: ArgumentParser, default: str = "now, or the end of data that is over a day old"
) -> None:
    parser.add_argument("--at", metavar="T", help=f'the issue time, or "now" (default: {default})')


def add_method(parser: ArgumentParser, usual: str = "boosted", dest: str = "method") -> None:
    about = f"the forecasting method (default: the configured one, or {usual})"
    parser.add_argument("--method", dest=dest, metavar="M", help=about)


def add_inbox(parser: ArgumentParser, default: str) -> None:
    about = f"a folder or s3:// prefix to take files from (default: {default})"
    parser.add_argument("--inbox", metavar="PATH", help=about)
    add_zone_of_files(parser)
    add_reading(parser)


def add_waiting(parser: ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="first wait for late data: late_s past the mark")
    add_inbox(parser, "none")


def add_backtest(parser: ArgumentParser, baselines: str, about_out: str) -> None:
    add_dates(parser, required=True)
    about = f"repeat it for several (default: the configured one, {baselines})"
    parser.add_argument("--method", dest="methods", metavar="M", action="append", help=about)
    parser.add_argument("--out", metavar="FILE", help=about_out)
    add_report(parser, "of charts")


def add_report(parser: ArgumentParser, showing: str) -> None:
    parser.add_argument("--report", metavar="FILE", help=f"write an HTML page {showing}")
