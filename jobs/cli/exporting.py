"""The command that writes readings or forecasts to a file."""

from jobs.cli.arguments import Arguments
from jobs.cli.inputs import asked_days, asked_slot, has_dates
from jobs.cli.outputs import ANY, ROWS, require_outputs, wrote
from jobs.cli.terminal import say, workspace_for
from jobs.export.forecasts import Choice, export_forecasts, export_osrm
from jobs.export.readings import export as export_readings
from jobs.runtime.workspace import Workspace
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.errors import InputError
from storage.formats import ReadOptions, find_files
from storage.formats.exports.osrm import read_node_pairs


def export(arguments: Arguments) -> None:
    days, out = asked_days(arguments), arguments.out
    kinds = ANY if arguments.osrm is not None else (*ROWS, ".geojson")
    require_outputs({"--out": (out, kinds)}, [arguments.osrm])
    is_map = out.lower().endswith(".geojson")
    with workspace_for(arguments) as workspace:
        if arguments.osrm is not None:
            pairs = read_node_pairs(find_files([arguments.osrm])[0], ReadOptions())
            count, noun = export_osrm(workspace, out, _choice(workspace, arguments, days), pairs), "segment"
        elif arguments.forecasts or is_map:
            count = export_forecasts(workspace, out, _choice(workspace, arguments, days))
            noun = "feature" if is_map else "row"
        elif arguments.at is not None or arguments.horizon is not None:
            raise InputError("--at and --horizon choose among forecasts. Add --forecasts.")
        else:
            count, noun = export_readings(workspace, out, days), "row"
    say(wrote(count, noun, out))


def _choice(workspace: Workspace, arguments: Arguments, days: range) -> Choice:
    horizon_min = arguments.horizon
    if horizon_min not in (None, *range(SLOT_MIN, SLOT_MIN * HORIZON_SLOTS + 1, SLOT_MIN)):
        raise InputError(f"--horizon {horizon_min}: give a multiple of 5 from 5 to 360.")
    if has_dates(arguments) and (arguments.at is not None or arguments.osrm is not None):
        raise InputError("--at and --osrm are for one cycle, and --from and --to for many. Leave one out.")
    if arguments.osrm is not None:
        if arguments.forecasts == "travel-times":
            raise InputError("--osrm writes speeds. Leave out --forecasts.")
        horizon_min = horizon_min or SLOT_MIN
    slots = range(*workspace.clock.midnight([days.start, days.stop]).tolist())
    if (at := asked_slot(workspace, arguments)) is not None:
        slots = range(at, at + 1)
    return Choice(arguments.forecasts or "speeds", slots, not has_dates(arguments), horizon_min)
