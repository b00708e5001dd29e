"""The flags that say what a file does not. Each is stored under the name of its field in ReadOptions."""

from argparse import ArgumentParser, ArgumentTypeError

_STEPS_MIN = (5, 10, 15, 20, 30, 60)


def add_reading(parser: ArgumentParser, of_demand: bool = False) -> None:
    add = parser.add_argument_group("reading files (needed only when an error asks for one)").add_argument
    add(
        "--format",
        metavar="F",
        help="plain, wide, pems, npmrds, webtris, korea, tdcs, datex2, noaa, bikeshare or omx",
    )
    add("--columns", metavar="time=Zeit,...", type=_columns, help="your own heading for each plain column")
    add("--measure", metavar="COLUMN", help="what a wide table's cells are, such as speed_mph or flow")
    add("--speed-unit", choices=["kmh", "mph"], help="the unit of a column named just speed")
    add("--precipitation-unit", choices=["mm", "in", "tenths"], help="for a NOAA file that does not show it")
    add(
        "--step",
        dest="step_min",
        metavar="MIN",
        type=_demand_step if of_demand else _step,
        help="minutes in an interval, such as 0.5 or 15",
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="whether 01/02/2024 is in February or January")
    add("--decimal", choices=["point", "comma"], help="the decimal mark; the other one groups thousands")
    add("--encoding", metavar="NAME", help="such as cp949, big5 or cp1252")
    add("--detector", metavar="ID", help="whose readings a file holds, if it does not say")
    add("--sites", metavar="FILE", help="the agency's list of stations, if it is not beside the file")
    add("--entry-code", choices=["0", "1"], help="what marks an entry in Korean toll tables (default: 0)")
    add("--time", metavar="TIME", help="when an OMX file's trips begin, such as 2024-05-01T17:00")
    add("--matrix", dest="matrices", metavar="NAME", action="append", help="an OMX matrix; repeat to add up")
    add("--lookup", metavar="NAME", help="the lookup of an OMX file that names its zones")


def add_picking(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a part of a large network").add_argument
    add("--road", dest="roads", metavar="R", action="extend", type=_names, help="repeatable, or with commas")
    add("--bbox", metavar="W,S,E,N", type=_bbox, help="west, south, east and north, in degrees")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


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
