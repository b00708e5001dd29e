"""`roadcast export`: write stored readings or forecasts to a file."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from jobs.cli.output_files import ANY_ENDING, ROW_FILE_ENDINGS, check_output_paths, wrote_message
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import (
    DateRangeArguments,
    IssueTimeArguments,
    add_date_range_flags,
    has_date_range,
    requested_days,
    requested_slot,
    workspace_for,
)
from jobs.cli.terminal import say
from sections.errors import InputError

if TYPE_CHECKING:
    from jobs.export.forecasts import ForecastSelection, OutlookSelection
    from jobs.runtime.workspace import Workspace
    from storage.database.tables.published import CycleKind, ForecastKind


class ExportArguments(DateRangeArguments, IssueTimeArguments, Protocol):
    out: str
    forecasts: ForecastKind | None
    horizon: int | None
    osrm: str | None
    lines: bool


def add_export(commands: Commands) -> None:
    parser = commands.add("export", export, "write the stored readings, or forecasts, to a file")
    parser.add_argument("--out", metavar="FILE", required=True, help=".csv, .csv.gz, .parquet or .geojson")
    add_date_range_flags(parser, required=False)
    parser.add_argument(
        "--forecasts",
        nargs="?",
        const="speeds",
        choices=["speeds", "flows", "travel-times", "speed-outlook", "travel-time-outlook"],
        help="in place of readings",
    )
    parser.add_argument(
        "--at", metavar="T", help="the cycle's issue time (default: the newest, or all of the dates)"
    )
    parser.add_argument("--horizon", metavar="MIN", type=int, help="only the step that ends so long after it")
    parser.add_argument("--lines", action="store_true", help="in GeoJSON, give each stretch as a line")
    parser.add_argument(
        "--osrm", metavar="PAIRS", help="write segment speeds, given detector_id,from_node,to_node"
    )


def export(arguments: ExportArguments) -> None:
    """Write readings, forecasts as rows or as a map, or segment speeds for the OSRM router."""
    from jobs.export.forecasts import export_forecasts, export_osrm
    from jobs.export.readings import export_readings
    from storage.formats import ReadOptions, find_files
    from storage.formats.exports.osrm import read_node_pairs

    days, out = requested_days(arguments), arguments.out
    endings = ANY_ENDING if arguments.osrm is not None else (*ROW_FILE_ENDINGS, ".geojson")
    check_output_paths({"--out": (out, endings)}, [arguments.osrm])
    is_map = out.lower().endswith(".geojson")
    if arguments.lines and not is_map:
        raise InputError("--lines is for GeoJSON. End the name of --out with .geojson.")
    with workspace_for(arguments) as workspace:
        if arguments.osrm is not None:
            if arguments.forecasts not in (None, "speeds"):
                raise InputError("--osrm writes a cycle's speeds. Leave out --forecasts.")
            pairs = read_node_pairs(find_files([arguments.osrm])[0], ReadOptions())
            count = export_osrm(workspace, out, _select_cycles(workspace, arguments, "speeds", days), pairs)
            noun = "segment"
        elif arguments.forecasts or is_map:
            count = export_forecasts(
                workspace, out, _select_forecasts(workspace, arguments, days), arguments.lines
            )
            noun = "feature" if is_map else "row"
        elif arguments.at is not None or arguments.horizon is not None:
            raise InputError("--at and --horizon choose among forecasts. Add --forecasts.")
        else:
            count, noun = export_readings(workspace, out, days), "row"
    say(wrote_message(count, noun, out))


def _select_forecasts(
    workspace: Workspace, arguments: ExportArguments, days: range
) -> ForecastSelection | OutlookSelection:
    """Return the cycles, or the part of the outlook, that the flags select."""
    from jobs.export.forecasts import OutlookSelection

    match kind := arguments.forecasts or "speeds":
        case "speed-outlook" | "travel-time-outlook":
            if arguments.at is not None or arguments.horizon is not None:
                raise InputError(
                    "--at and --horizon are for cycles. Choose the outlook's dates with --from and --to."
                )
            return OutlookSelection(kind, workspace.clock.slots_of_days(days))
        case _:
            return _select_cycles(workspace, arguments, kind, days)


def _select_cycles(
    workspace: Workspace, arguments: ExportArguments, kind: CycleKind, days: range
) -> ForecastSelection:
    """Return the cycles and the horizon that the flags select, and refuse flags that contradict each other."""
    from jobs.export.forecasts import ForecastSelection
    from sections.clock import HORIZON_SLOTS, SLOT_MIN

    horizon_min = arguments.horizon
    if horizon_min not in (None, *range(SLOT_MIN, SLOT_MIN * HORIZON_SLOTS + 1, SLOT_MIN)):
        raise InputError(f"--horizon {horizon_min}: give a multiple of 5 from 5 to 360.")
    if has_date_range(arguments) and (arguments.at is not None or arguments.osrm is not None):
        raise InputError("--at and --osrm are for one cycle, and --from and --to for many. Leave one out.")
    if arguments.osrm is not None:
        horizon_min = horizon_min or SLOT_MIN
    slots = workspace.clock.slots_of_days(days)
    if (at := requested_slot(workspace, arguments)) is not None:
        slots = range(at, at + 1)
    only_newest = at is None and not has_date_range(arguments)
    return ForecastSelection(kind, slots, only_newest, horizon_min)
