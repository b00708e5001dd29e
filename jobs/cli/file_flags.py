"""The flags that name input files, and that say what a file does not: its time zone, units, encoding and so on.

Each flag of the second kind is stored under the name of its field in `ReadOptions`, where `read_options` puts it.
"""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from jobs.cli.parser import Arguments
from jobs.cli.shared_flags import comma_separated
from jobs.cli.terminal import warn

if TYPE_CHECKING:
    from storage.formats import InputFile, Purpose, ReadOptions

_AddFlag = Callable[..., object]


class FileArguments(Arguments, Protocol):
    """The arguments of any command that reads files."""

    timezone: str | None


class LocaleArguments(FileArguments, Protocol):
    country: str | None


def read_options(arguments: FileArguments, network_timezone: str | None = None) -> ReadOptions:
    """Collect the flags that describe files. Without --timezone, times are read in `network_timezone`."""
    from dataclasses import fields

    from jobs.runtime.locale import check_timezone_and_country
    from storage.formats import ReadOptions

    check_timezone_and_country(arguments.timezone)
    given = {
        f.name: value for f in fields(ReadOptions) if (value := getattr(arguments, f.name, None)) is not None
    }
    repeated = {name: tuple(given.get(name, ())) for name in ("roads", "matrices")}
    return ReadOptions(**{"timezone": network_timezone, **given, **repeated})


def check_file_flags(
    files: Sequence[InputFile], options: ReadOptions, arguments: FileArguments, purpose: Purpose | None = None
) -> None:
    """Refuse `--columns` that fit none of the files, and warn of each flag that has an effect on none of them.

    `purpose` defaults to "run" for a command that takes the network's locale, and otherwise to "ingest". An
    inbox is not checked, because its flags stand for files that are yet to come.
    """
    from storage.formats import explain_unused_flags, require_headings

    require_headings(files, options)
    given = {name for name, value in vars(arguments).items() if value is not None}
    purpose = purpose or ("run" if hasattr(arguments, "country") else "ingest")
    for explanation in explain_unused_flags(files, options, given, purpose):
        warn(f"Warning: {explanation}")


def add_paths_argument(parser: ArgumentParser) -> None:
    parser.add_argument("paths", metavar="PATH", nargs="+", help="a file, a folder or an s3:// prefix")


def add_locale_flags(parser: ArgumentParser) -> None:
    """Add --timezone and --country, for a command that may create a store."""
    parser.add_argument(
        "--timezone", metavar="TZ", help="the network's zone, such as Asia/Taipei; a new store needs it"
    )
    parser.add_argument("--country", metavar="CC", help="whose public holidays count, such as US or GB-ENG")


def add_file_timezone_flag(parser: ArgumentParser) -> None:
    """Add --timezone, for a command that reads files into an existing store."""
    parser.add_argument(
        "--timezone", metavar="TZ", help="the zone of times without an offset (default: the network's)"
    )


def add_inbox_flags(parser: ArgumentParser, default: str) -> None:
    """Add --inbox, which is a setting, and the flags that describe the files in the inbox."""
    about = f"a folder or s3:// prefix to take files from (default: {default})"
    parser.add_argument("--inbox", metavar="PATH", help=about)
    add_file_timezone_flag(parser)
    add_any_file_flags(parser)


def add_network_filter_flags(parser: ArgumentParser) -> None:
    """Add --road and --bbox."""
    add = parser.add_argument_group("a part of a large network").add_argument
    about = "repeatable, or with commas"
    add("--road", dest="roads", metavar="R", action="extend", type=comma_separated, help=about)
    add("--bbox", metavar="W,S,E,N", type=_bounding_box, help="west, south, east and north, in degrees")


def add_any_file_flags(parser: ArgumentParser) -> None:
    """Add the flags that describe files of any kind."""
    add = _new_help_group(parser)
    formats = (
        "plain, wide, pems, npmrds, inrix, webtris, korea, tdcs, datex2, mndot, wzdx, noaa, bikeshare or omx"
    )
    _add_layout_flags(add, formats, _readings_step)
    _add_text_flags(add)
    _add_detector_flags(add)
    add("--precipitation-unit", choices=["mm", "in", "tenths"], help="for a NOAA file that does not show it")
    _add_omx_flags(add, with_time=True)


def add_network_file_flags(parser: ArgumentParser) -> None:
    """Add the flags that describe a network's files. Some agencies list detectors in their files of readings."""
    add = _new_help_group(parser)
    _add_layout_flags(
        add, "plain, wide, pems, npmrds, inrix, webtris, korea, tdcs, datex2 or mndot", _readings_step
    )
    _add_text_flags(add)
    _add_detector_flags(add)


def add_demand_file_flags(parser: ArgumentParser) -> None:
    """Add the flags that describe O-D tables and trip records."""
    add = _new_help_group(parser)
    _add_layout_flags(add, "plain, korea, tdcs, bikeshare or omx", _demand_step)
    _add_text_flags(add)
    _add_omx_flags(add, with_time=True)


def add_matrix_file_flags(parser: ArgumentParser) -> None:
    """Add the flags that describe the matrices and tables of planning and estimation."""
    add = _new_help_group(parser)
    add("--timezone", metavar="TZ", help="the zone of times without an offset")
    _add_text_flags(add)
    _add_omx_flags(add, with_time=False)


def _new_help_group(parser: ArgumentParser) -> _AddFlag:
    return parser.add_argument_group("reading files (needed only when an error asks for one)").add_argument


def _add_layout_flags(add: _AddFlag, formats: str, parse_step: Callable[[str], float]) -> None:
    add("--format", metavar="F", help=formats)
    add(
        "--columns",
        metavar="time=Zeit,...",
        type=_column_headings,
        help="your own heading for each plain column",
    )
    add(
        "--step",
        dest="step_min",
        metavar="MIN",
        type=parse_step,
        help="the minutes that a row covers, such as 15",
    )


def _add_text_flags(add: _AddFlag) -> None:
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="whether 01/02/2024 is in February or January")
    add("--decimal", choices=["point", "comma"], help="the decimal mark; the other one groups thousands")
    add("--encoding", metavar="NAME", help="such as cp949, big5 or cp1252")


def _add_detector_flags(add: _AddFlag) -> None:
    add("--measure", metavar="COLUMN", help="what a wide table's cells are, such as speed_mph or flow")
    add("--speed-unit", choices=["kmh", "mph"], help="the unit of a column named just speed")
    add("--flow-unit", choices=["count", "per-hour"], help="whether flows are hourly rates (default: count)")
    add("--stamp", choices=["start", "end"], help="which end of its interval a time marks (default: start)")
    add("--detector", metavar="ID", help="whose readings a file holds, if it does not say")
    add("--sites", metavar="FILE", help="the agency's list of stations, if it is not beside the file")
    add("--entry-code", choices=["0", "1"], help="what marks an entry in Korean toll tables (default: 0)")


def _add_omx_flags(add: _AddFlag, with_time: bool) -> None:
    add("--matrix", dest="matrices", metavar="NAME", action="append", help="an OMX matrix; repeat to add up")
    add("--lookup", metavar="NAME", help="the lookup of an OMX file that names its zones")
    if with_time:
        add("--time", metavar="T", help="when an OMX file's trips begin, such as 2024-05-01T17:00")


def _column_headings(text: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in text.split(",")]
    if not all(plain.strip() and own.strip() for plain, _, own in pairs):
        raise ArgumentTypeError("write it like time=Timestamp,detector_id=Station,speed_mph=Speed")
    return {plain.strip(): own.strip() for plain, _, own in pairs}


def _readings_step(text: str) -> float:
    try:
        minutes = float(text)
    except ValueError:
        minutes = 0
    if not 1 / 12 <= minutes <= 60:
        raise ArgumentTypeError(f'"{text}" is not a step. Give minutes, up to 60.')
    return minutes


def _demand_step(text: str) -> float:
    if not text.isdecimal() or not int(text) or 1440 % int(text):
        raise ArgumentTypeError(
            f'"{text}" is not a step. Give whole minutes that divide a day, such as 15 or 1440.'
        )
    return int(text)


def _bounding_box(text: str) -> tuple[float, float, float, float]:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError("give four numbers: west,south,east,north") from None
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise ArgumentTypeError("give west,south,east,north in degrees, such as -122.1,37.2,-121.8,37.5")
    return west, south, east, north
