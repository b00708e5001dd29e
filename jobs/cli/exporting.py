"""The command that writes readings or forecasts to a file."""

from jobs.cli.arguments import Arguments
from jobs.cli.terminal import counted, say, workspace_for
from jobs.export import export as export_readings
from jobs.export_forecasts import Choice, export_forecasts, export_osrm
from jobs.workspace import Workspace
from sections.clock import HORIZON_SLOTS, SLOT_MIN, slot_of
from sections.errors import InputError
from sections.typed_times import day_span, parse_time
from storage.formats import ReadOptions, find_files
from storage.formats.osrm import read_node_pairs


def export(arguments: Arguments) -> None:
    days, out = day_span(arguments.first_date, arguments.last_date), arguments.out
    is_map = out.lower().endswith(".geojson")
    with workspace_for(arguments) as workspace:
        if arguments.osrm is not None:
            pairs = read_node_pairs(find_files([arguments.osrm])[0], ReadOptions())
            written = counted(
                export_osrm(workspace, out, _choice(workspace, arguments, days), pairs), "segment"
            )
        elif arguments.forecasts or is_map:
            count = export_forecasts(workspace, out, _choice(workspace, arguments, days))
            written = counted(count, "feature" if is_map else "row")
        elif arguments.at is not None or arguments.horizon is not None:
            raise InputError("--at and --horizon choose among forecasts. Add --forecasts.")
        else:
            written = counted(export_readings(workspace, out, days), "row")
    say(f"Wrote {written} to {out}")


def _choice(workspace: Workspace, arguments: Arguments, days: range) -> Choice:
    has_dates, horizon_min = bool(arguments.first_date or arguments.last_date), arguments.horizon
    if horizon_min not in (None, *range(SLOT_MIN, SLOT_MIN * HORIZON_SLOTS + 1, SLOT_MIN)):
        raise InputError(f"--horizon {horizon_min}: give a multiple of 5 from 5 to 360.")
    if has_dates and (arguments.at is not None or arguments.osrm is not None):
        raise InputError("--at and --osrm are for one cycle, and --from and --to for many. Leave one out.")
    if arguments.osrm is not None:
        if arguments.forecasts == "travel-times":
            raise InputError("--osrm writes speeds. Leave out --forecasts.")
        horizon_min = horizon_min or SLOT_MIN
    slots = range(*workspace.clock.midnight([days.start, days.stop]).tolist())
    if arguments.at is not None:
        at = slot_of(parse_time(arguments.at, "--at", workspace.store.timezone))
        slots = range(at, at + 1)
    return Choice(arguments.forecasts or "speeds", slots, not has_dates, horizon_min)
