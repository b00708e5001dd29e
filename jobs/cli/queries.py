"""The commands that answer from what is stored."""

import csv
import sys
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

from jobs import regions as regions_job
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import say, say_table, warn, workspace_for
from jobs.route import planner_for
from sections.clock import parse_time
from sections.wording import counted
from storage.database.user_queries import Answer, run_query
from storage.formats.exports.output import as_text

_MOST_TABLE_ROWS = 10_000


def sql(arguments: Arguments) -> None:
    with (
        workspace_for(arguments) as workspace,
        run_query(workspace.database, arguments.query, workspace.store.timezone) as answer,
    ):
        _print_csv(answer) if arguments.csv else _print_table(answer)


def route(arguments: Arguments) -> None:
    with workspace_for(arguments) as workspace:
        planner = planner_for(workspace, arguments.origin, arguments.destination)
        timezone = workspace.store.timezone
    if arguments.arrive is not None:
        trip = planner.arriving(parse_time(arguments.arrive, "--arrive", timezone, planner.issued_at))
    elif arguments.depart is not None:
        trip = planner.leaving(parse_time(arguments.depart, "--depart", timezone, planner.issued_at))
    else:
        trip = planner.leaving(planner.issued_at)

    def shown(time: datetime) -> str:
        return f"{time.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M}"

    way = ", ".join(planner.carriageways)
    say(f"{arguments.origin} to {arguments.destination}: {planner.length_km:.1f} km by {way}")
    say(f"Leave at {shown(trip.depart_at)}, arrive at {shown(trip.arrive_at + timedelta(seconds=30))}")
    say(
        f"{trip.minutes:.1f} minutes (range {trip.minutes_p10:.1f} to {trip.minutes_p90:.1f}; "
        f"free flow {trip.free_flow_minutes:.1f})"
    )
    if trip.beyond_horizon:
        say("The trip runs past the forecast's horizon; the last speeds are assumed to hold.")
    say(f"From the forecast issued at {shown(planner.issued_at)}")


def regions(arguments: Arguments) -> None:
    with workspace_for(arguments) as workspace:
        network = regions_job.regions(workspace, arguments.count)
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
    say("\n" + "; ".join(f"{region}: {counted(size, 'detector')}" for region, size in sorted(totals.items())))


def _print_csv(answer: Answer) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, answer.columns))
    writer.writerows(
        [value.isoformat() if isinstance(value, datetime) else _cell(value) for value in row]
        for row in answer.rows
    )


def _cell(value: Any) -> str:
    return _text(value) if isinstance(value, int | float | Decimal) else as_text(_text(value))


def _print_table(answer: Answer) -> None:
    rows = list(islice(answer.rows, _MOST_TABLE_ROWS))
    numeric = [
        any(isinstance(row[i], int | float | Decimal) for row in rows) for i in range(len(answer.columns))
    ]
    if answer.columns:
        say_table(answer.columns, ([_text(value) for value in row] for row in rows), numeric)
    if next(answer.rows, None) is not None:
        warn(f"Only the first {_MOST_TABLE_ROWS:,} rows are shown. Pass --csv for all of them.")


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return "; ".join(map(_text, value))
    if isinstance(value, memoryview):
        return "\\x" + value.hex()
    return "" if value is None else str(value)
