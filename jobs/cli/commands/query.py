"""`roadcast sql`, `route` and `regions`: answer questions from what is stored."""

from __future__ import annotations

import csv
import sys
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import IssueTimeArguments, requested_slot, workspace_for
from jobs.cli.terminal import say, say_table, warn
from sections.wording import pluralise

if TYPE_CHECKING:
    from storage.database.user_queries import QueryResult

_MAX_TABLE_ROWS = 10_000


class SqlArguments(Arguments, Protocol):
    query: str
    csv: bool


def add_sql(commands: Commands) -> None:
    parser = commands.add("sql", sql, "run a read-only query")
    parser.add_argument("query", metavar="QUERY", help='such as "select * from cycles"')
    parser.add_argument("--csv", action="store_true", help="print CSV in place of a table")


def sql(arguments: SqlArguments) -> None:
    """Run a read-only query, and print its rows as a table or as CSV."""
    from storage.database.user_queries import run_query

    with (
        workspace_for(arguments) as workspace,
        run_query(workspace.database, arguments.query, workspace.store.timezone) as answer,
    ):
        _print_csv(answer) if arguments.csv else _print_table(answer)


def _print_csv(answer: QueryResult) -> None:
    """Print all rows. Text is escaped so that a spreadsheet does not run it as a formula."""
    from storage.formats.exports.output import escape_formula

    def cell(value: Any) -> str:
        if isinstance(value, datetime):
            return value.isoformat()
        text = _format_value(value)
        return text if isinstance(value, int | float | Decimal) else escape_formula(text)

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(escape_formula, answer.columns))
    writer.writerows(map(cell, row) for row in answer.rows)


def _print_table(answer: QueryResult) -> None:
    rows = list(islice(answer.rows, _MAX_TABLE_ROWS))
    numeric = [
        any(isinstance(row[i], int | float | Decimal) for row in rows) for i in range(len(answer.columns))
    ]
    if answer.columns:
        say_table(answer.columns, ([_format_value(value) for value in row] for row in rows), numeric)
    if next(answer.rows, None) is not None:
        warn(f"Only the first {_MAX_TABLE_ROWS:,} rows are shown. Pass --csv for all of them.")


def _format_value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return "; ".join(map(_format_value, value))
    if isinstance(value, memoryview):
        return "\\x" + value.hex()
    return "" if value is None else str(value)


class RouteArguments(IssueTimeArguments, Protocol):
    origin: str
    destination: str
    depart: str | None
    arrive: str | None


def add_route(commands: Commands) -> None:
    parser = commands.add("route", route, "the travel time between two detectors, with its range")
    parser.add_argument(
        "origin", metavar="FROM", help="the id or name of the detector at which the trip begins"
    )
    parser.add_argument("destination", metavar="TO", help="the one at which it ends")
    when = parser.add_mutually_exclusive_group()
    when.add_argument(
        "--depart",
        metavar="T",
        help="when to leave, up to seven days ahead (default: the forecast's issue time)",
    )
    when.add_argument("--arrive", metavar="T", help="when to be there; tells when to leave")
    parser.add_argument("--at", metavar="T", help="the cycle's issue time (default: the newest)")


def route(arguments: RouteArguments) -> None:
    """Print the forecast travel time between two detectors, for a time of departure or of arrival."""
    from zoneinfo import ZoneInfo

    from jobs.route import load_trip_planner
    from sections.clock import date_of, parse_time

    with workspace_for(arguments) as workspace:
        at = requested_slot(workspace, arguments)
        issued_at = None if at is None else workspace.clock.time(at)
        planner, range_from = load_trip_planner(workspace, arguments.origin, arguments.destination, issued_at)
        timezone = workspace.store.timezone
    if arguments.arrive is not None:
        trip = planner.arriving(parse_time(arguments.arrive, "--arrive", timezone, planner.issued_at))
    elif arguments.depart is not None:
        trip = planner.leaving(parse_time(arguments.depart, "--depart", timezone, planner.issued_at))
    else:
        trip = planner.leaving(planner.issued_at)

    def local_time(time: datetime) -> str:
        return f"{time.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M}"

    way = ", ".join(planner.carriageways)
    say(f"{arguments.origin} to {arguments.destination}: {planner.length_km:.1f} km by {way}")
    say(
        f"Leave at {local_time(trip.depart_at)}, arrive at {local_time(trip.arrive_at + timedelta(seconds=30))}"
    )
    say(
        f"{trip.minutes:.1f} minutes (range {trip.minutes_p10:.1f} to {trip.minutes_p90:.1f}; "
        f"free flow {trip.free_flow_minutes:.1f})"
    )
    if trip.rests_on == "outlook" and planner.outlook is not None:
        made_for = date_of(planner.outlook.first_day)
        say(
            f"From the outlook of {made_for}, which knows the calendar and earlier dates, but not today's traffic"
        )
        return
    if trip.rests_on == "forecast_and_outlook":
        say("The trip runs past the forecast's horizon; the rest of it follows the outlook.")
    elif trip.beyond_horizon:
        say("The trip runs past the forecast's horizon; the last speeds are assumed to hold.")
    if trip.modelled:
        say("This includes the queue at a closure, which is modelled and not learned from history.")
    if range_from == "speed_ranges":
        say(
            "This cycle's scenarios are not kept, so the range is wide: all detectors at their p90, or their p10."
        )
    say(f"From the forecast issued at {local_time(planner.issued_at)}")


class RegionsArguments(Arguments, Protocol):
    count: int | None


def add_regions(commands: Commands) -> None:
    parser = commands.add("regions", regions, "show the regions, or regroup them")
    parser.add_argument("--count", metavar="N", type=int, help="regroup into this many")


def regions(arguments: RegionsArguments) -> None:
    """Print each region's sections, after regrouping them if --count is given."""
    from jobs import regions as regions_job

    with workspace_for(arguments) as workspace:
        network = regions_job.regroup_regions(workspace, arguments.count)
    sizes = Counter((str(d.region), str(d.global_section)) for d in network.detectors)
    local_sections = Counter(
        key for key, _ in {(d.global_section, d.local_section) for d in network.detectors if d.local_section}
    )
    say_table(
        ["region", "global section", "local sections", "detectors"],
        [[region, key, str(local_sections[key]), str(size)] for (region, key), size in sorted(sizes.items())],
        right=[False, False, True, True],
    )
    totals = Counter(str(d.region) for d in network.detectors)
    say(
        "\n"
        + "; ".join(f"{region}: {pluralise(size, 'detector')}" for region, size in sorted(totals.items()))
    )
