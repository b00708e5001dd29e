"""Flags that several commands have."""

from argparse import ArgumentParser, ArgumentTypeError
from datetime import date

from jobs.cli.flags.reading import add_reading


def add_inbox(parser: ArgumentParser, default: str) -> None:
    about = f"a folder or s3:// prefix to take files from (default: {default})"
    parser.add_argument("--inbox", metavar="PATH", help=about)
    add_zone_of_files(parser)


def add_zone_of_files(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timezone", metavar="TZ", help="the zone of times without an offset (default: the network's)"
    )
    add_reading(parser)


def add_place(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timezone", metavar="TZ", help="the network's zone, such as Asia/Taipei; a new store needs it"
    )
    parser.add_argument("--country", metavar="CC", help="whose public holidays count, such as US or GB-ENG")


def add_dates(parser: ArgumentParser, required: bool) -> None:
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
