"""The flags that several commands share, the parsers of their values, and what jobs make of them.

The flags that describe input files are in `file_flags.py`.
"""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from datetime import date, datetime
from typing import TYPE_CHECKING, Protocol

from jobs.cli.heartbeat import heartbeat
from jobs.cli.logs import start_logging
from jobs.cli.parser import Arguments
from jobs.cli.terminal import ProgressBars

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from jobs.runtime.settings import Settings
    from jobs.runtime.workspace import Workspace

_MAX_NUMBER = 10**9


def settings_for(arguments: Arguments, unattended: bool = False) -> Settings:
    """Load the settings, with the flags taking precedence, and start logging in the configured format."""
    from jobs.runtime.settings import load_settings

    settings = load_settings(vars(arguments))
    start_logging(settings.log_format, unattended)
    if unattended:
        heartbeat.stop()
    return settings


def workspace_for(arguments: Arguments, create: bool = False) -> AbstractContextManager[Workspace]:
    """Open the database and the store that the settings name, with progress shown on the terminal."""
    from jobs.runtime.workspace import open_workspace

    return open_workspace(settings_for(arguments), ProgressBars(), create)


class DateRangeArguments(Arguments, Protocol):
    first_date: date | None
    last_date: date | None


def add_date_range_flags(parser: ArgumentParser, required: bool) -> None:
    """Add --from and --to."""
    for flag, name in (("--from", "first"), ("--to", "last")):
        about = f"the {name} local date"
        parser.add_argument(
            flag, dest=f"{name}_date", metavar="D", type=local_date, required=required, help=about
        )


def requested_days(arguments: DateRangeArguments) -> range:
    """Return the days from --from to --to, both included. An end that was not given is open."""
    from sections.clock import day_span

    return day_span(arguments.first_date, arguments.last_date)


def has_date_range(arguments: DateRangeArguments) -> bool:
    """Tell whether --from or --to was given."""
    return bool(arguments.first_date or arguments.last_date)


class IssueTimeArguments(Arguments, Protocol):
    at: str | None


def add_issue_time_flag(
    parser: ArgumentParser, default: str = "now, or the end of data that is over a day old"
) -> None:
    """Add --at. `default` is only its description in the help."""
    parser.add_argument("--at", metavar="T", help=f'the issue time, or "now" (default: {default})')


def requested_time(workspace: Workspace, arguments: IssueTimeArguments) -> datetime | None:
    """Return the time of --at. Without an offset, it is read in the network's time zone."""
    from sections.clock import parse_time

    return None if arguments.at is None else parse_time(arguments.at, "--at", workspace.store.timezone)


def requested_slot(workspace: Workspace, arguments: IssueTimeArguments) -> int | None:
    """Return the slot of --at. A time between two five-minute marks counts as the earlier mark."""
    from sections.clock import slot_of

    time = requested_time(workspace, arguments)
    return None if time is None else slot_of(time)


class BacktestArguments(DateRangeArguments, Protocol):
    methods: list[str] | None
    out: str | None
    report: str | None


def add_backtest_flags(parser: ArgumentParser, baselines: str, out_help: str) -> None:
    """Add what the backtests of speeds and of demand share. `baselines` names their default rivals."""
    add_date_range_flags(parser, required=True)
    about = f"repeat it for several (default: the configured one, {baselines})"
    parser.add_argument("--method", dest="methods", metavar="M", action="append", help=about)
    parser.add_argument("--out", metavar="FILE", help=out_help)
    add_report_flag(parser, "of charts")


def add_report_flag(parser: ArgumentParser, contents: str) -> None:
    parser.add_argument("--report", metavar="FILE", help=f"write an HTML page {contents}")


def add_method_flag(parser: ArgumentParser, default: str = "boosted", dest: str = "method") -> None:
    """Add --method. `default` is only named in the help; the settings supply it."""
    about = f"the forecasting method (default: the configured one, or {default})"
    parser.add_argument("--method", dest=dest, metavar="M", help=about)


def add_dashboard_address_flags(parser: ArgumentParser) -> None:
    """Add --host and --port, which are settings."""
    parser.add_argument("--host", metavar="H", help="the dashboard's address (default: 127.0.0.1)")
    parser.add_argument("--port", metavar="N", help="its port (default: 8000)")


def whole_number(minimum: int, maximum: int = _MAX_NUMBER) -> Callable[[str], int]:
    """Return a parser of whole numbers from `minimum` to `maximum`, both included."""

    def parse(text: str) -> int:
        if not text.strip().isdecimal() or not minimum <= int(text) <= maximum:
            raise ArgumentTypeError(f'"{text}" is not a whole number from {minimum} to {maximum:,}.')
        return int(text)

    return parse


def non_negative_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = -1
    if not 0 <= number <= _MAX_NUMBER:
        raise ArgumentTypeError(f'"{text}" is not a number from 0 to {_MAX_NUMBER:,}. Write it like 0.5.')
    return number


def positive_number(text: str) -> float:
    if not (number := non_negative_number(text)):
        raise ArgumentTypeError(f'"{text}" is not a number above 0.')
    return number


def local_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a date. Write it like 2024-05-31.') from None


def comma_separated(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
