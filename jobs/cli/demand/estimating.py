"""The commands that estimate demand from counts, and report on it."""

from dashboard.reports.demand_report import demand_page
from dashboard.reports.estimates import CAUTION, fit_table
from jobs.cli.arguments import Arguments
from jobs.cli.inputs import asked_days, read_options
from jobs.cli.outputs import ANY, require_outputs, write_report
from jobs.cli.tables import say_tables
from jobs.cli.terminal import say, warn, workspace_for
from jobs.demand.estimate import EstimateRequest, Estimating
from jobs.demand.report import analyse
from jobs.demand.snapshot import update_demand_dates
from jobs.demand.stored_counts import StoredCounts
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.snapshot import reading
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError
from sections.wording import counted
from storage.database.tables.estimates import load_estimates
from storage.formats import ReadOptions, find_files
from storage.formats.planning.matrices import Zones, read_trips


def estimate(arguments: Arguments) -> int:
    days, options = asked_days(arguments), read_options(arguments)
    with workspace_for(arguments) as workspace, reading(workspace) as snapshot:
        stored = StoredCounts(workspace, snapshot, arguments.roads or (), arguments.direction)
        zones = stored.network.graph.zones
        prior = None if arguments.prior is None else _prior(arguments.prior, zones, options)
        update_date_lists(workspace, snapshot, days.stop + 1)
        run = Estimating(
            stored, EstimateRequest(days, arguments.solver, arguments.left_out or (), prior, arguments.again)
        )
        sizes = {"zone": zones, "pair": run.paths.origin, "path": run.paths.pair}
        say(", ".join(counted(len(each), noun) for noun, each in sizes.items()))
        trips = sum(own for _, own in workspace.progress.track(run.run(), "Estimating", len(run.to_do)))
        update_demand_dates(workspace)
        with workspace.database.snapshot() as connection:
            found = [each for each in load_estimates(connection, days) if each.day in run.days]
    say_tables([fit_table(found)])
    skipped = len(run.days) - len(run.to_do)
    done = f"; {counted(skipped, 'date')} already up to date" if skipped else ""
    say(
        f"Estimated {trips:,.0f} trips on {counted(len(run.to_do), 'date')}, into od_estimates{done}.\n{CAUTION}"
    )
    if unfinished := [str(date_of(each.day)) for each in found if not each.has_converged]:
        warn(
            f"No convergence on {', '.join(unfinished[:10])}. "
            "What was reached is stored; raise max_iterations in [estimation]."
        )
    return int(bool(unfinished))


def report(arguments: Arguments) -> None:
    require_outputs({"--out": (arguments.out, ANY)})
    with workspace_for(arguments) as workspace:
        found = analyse(workspace, asked_days(arguments))
    say(write_report(arguments.out, demand_page(found)))


def _prior(path: str, zones: tuple[str, ...], options: ReadOptions) -> Floats:
    if len(files := find_files([path])) > 1:
        raise InputError(f"--prior: {path} holds {len(files)} files. Name one of them.")
    return read_trips(files[0], Zones(zones, "the detector network"), options, warn).matrix
