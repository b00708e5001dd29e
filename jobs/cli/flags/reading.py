"""The flags that say what a file does not. Each is stored under the name of its field in ReadOptions."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from jobs.cli.flags.values import names

_STEPS_MIN = (5, 10, 15, 20, 30, 60)
_Add = Callable[..., object]


def add_reading(parser: ArgumentParser) -> None:
    """For files of any kind."""
    add = _group(parser)
    _of_layout(add, "plain, wide, pems, npmrds, webtris, korea, tdcs, datex2, noaa, bikeshare or omx", _step)
    _of_text(add)
    _of_detectors(add)
    add("--precipitation-unit", choices=["mm", "in", "tenths"], help="for a NOAA file that does not show it")
    _of_omx(add, with_time=True)


def add_reading_network(parser: ArgumentParser) -> None:
    """Some agencies describe their detectors in the files of readings."""
    add = _group(parser)
    _of_layout(add, "plain, wide, pems, npmrds, webtris, korea, tdcs or datex2", _step)
    _of_text(add)
    _of_detectors(add)


def add_reading_demand(parser: ArgumentParser) -> None:
    add = _group(parser)
    _of_layout(add, "plain, korea, tdcs, bikeshare or omx", _demand_step)
    _of_text(add)
    _of_omx(add, with_time=True)


def add_reading_matrices(parser: ArgumentParser) -> None:
    add = _group(parser)
    add("--timezone", metavar="TZ", help="the zone of times without an offset")
    _of_text(add)
    _of_omx(add, with_time=False)


def add_zone_of_files(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timezone", metavar="TZ", help="the zone of times without an offset (default: the network's)"
    )


def add_picking(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a part of a large network").add_argument
    add("--road", dest="roads", metavar="R", action="extend", type=names, help="repeatable, or with commas")
    add("--bbox", metavar="W,S,E,N", type=_bbox, help="west, south, east and north, in degrees")


def _group(parser: ArgumentParser) -> _Add:
    return parser.add_argument_group("reading files (needed only when an error asks for one)").add_argument


def _of_layout(add: _Add, formats: str, step: Callable[[str], float]) -> None:
    add("--format", metavar="F", help=formats)
    add("--columns", metavar="time=Zeit,...", type=_columns, help="your own heading for each plain column")
    add("--step", dest="step_min", metavar="MIN", type=step, help="the minutes that a row covers, such as 15")


def _of_text(add: _Add) -> None:
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="whether 01/02/2024 is in February or January")
    add("--decimal", choices=["point", "comma"], help="the decimal mark; the other one groups thousands")
    add("--encoding", metavar="NAME", help="such as cp949, big5 or cp1252")


def _of_detectors(add: _Add) -> None:
    add("--measure", metavar="COLUMN", help="what a wide table's cells are, such as speed_mph or flow")
    add("--speed-unit", choices=["kmh", "mph"], help="the unit of a column named just speed")
    add("--detector", metavar="ID", help="whose readings a file holds, if it does not say")
    add("--sites", metavar="FILE", help="the agency's list of stations, if it is not beside the file")
    add("--entry-code", choices=["0", "1"], help="what marks an entry in Korean toll tables (default: 0)")


def _of_omx(add: _Add, with_time: bool) -> None:
    add("--matrix", dest="matrices", metavar="NAME", action="append", help="an OMX matrix; repeat to add up")
    add("--lookup", metavar="NAME", help="the lookup of an OMX file that names its zones")
    if with_time:
        add("--time", metavar="T", help="when an OMX file's trips begin, such as 2024-05-01T17:00")


def _columns(text: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in text.split(",")]
    if not all(plain.strip() and own.strip() for plain, _, own in pairs):
        raise ArgumentTypeError("write it like time=Timestamp,detector_id=Station,speed_mph=Speed")
    return {plain.strip(): own.strip() for plain, _, own in pairs}


def _step(text: str) -> float:
    try:
        minutes = float(text)
    except ValueError:
        minutes = 0
    if not (1 / 12 <= minutes < 5 or minutes in _STEPS_MIN):
        raise ArgumentTypeError(f'"{text}" is not a step. Give under 5 minutes, or 5, 10, 15, 20, 30 or 60.')
    return minutes


def _demand_step(text: str) -> float:
    if not text.isdecimal() or not int(text) or 1440 % int(text):
        raise ArgumentTypeError(
            f'"{text}" is not a step. Give whole minutes that divide a day, such as 15 or 1440.'
        )
    return int(text)


def _bbox(text: str) -> tuple[float, float, float, float]:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError("give four numbers: west,south,east,north") from None
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise ArgumentTypeError("give west,south,east,north in degrees, such as -122.1,37.2,-121.8,37.5")
    return west, south, east, north
