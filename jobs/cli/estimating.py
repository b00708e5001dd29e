"""The commands that estimate demand from counts, and report on it."""

from dashboard.reports.demand import CAUTION, demand_page, fit_table
from jobs.cli.arguments import Arguments
from jobs.cli.tables import say_tables
from jobs.cli.terminal import counted, say, warn, workspace_for
from jobs.demand.counted import StoredCounts
from jobs.demand.estimate import EstimateRequest, Estimating
from jobs.demand.report import analyse
from jobs.demand.snapshot import update_demand_dates
from jobs.derived.date_list import update_date_lists
from jobs.snapshot import reading
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError
from sections.typed_times import day_span
from storage.formats import ReadOptions, find_files
from storage.formats.graphs.matrices import Zones, read_trips
from storage.formats.output import whole_file
from storage.tables.estimates import load_estimates


def estimate(arguments: Arguments) -> int:
    days = day_span(arguments.first_date, arguments.last_date)
    with workspace_for(arguments) as workspace, reading(workspace) as snapshot:
        stored = StoredCounts(workspace, snapshot, arguments.roads or (), arguments.direction)
        zones = stored.network.graph.zones
        prior = None if arguments.prior is None else _prior(arguments.prior, zones)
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
    done = f"; {counted(len(run.days) - len(run.to_do), 'date')} already up to date" * (
        len(run.to_do) < len(run.days)
    )
    say(
        f"Estimated {trips:,.0f} trips on {counted(len(run.to_do), 'date')}, into od_estimates{done}.\n{CAUTION}"
    )
    if unfinished := [str(date_of(each.day)) for each in found if not each.has_converged]:
        warn(
            f"No convergence on {', '.join(unfinished[:10])}. "
            "What was reached is stored; raise most_iterations in [estimation]."
        )
    return int(bool(unfinished))


def report(arguments: Arguments) -> None:
    with whole_file(arguments.out) as page, workspace_for(arguments) as workspace:
        page.write(
            demand_page(analyse(workspace, day_span(arguments.first_date, arguments.last_date))).encode()
        )
    say(f"Wrote the report to {arguments.out}")


def _prior(path: str, zones: tuple[str, ...]) -> Floats:
    if len(files := find_files([path])) > 1:
        raise InputError(f"--prior: {path} holds {len(files)} files. Name one of them.")
    return read_trips(files[0], Zones(zones, "the detector network"), ReadOptions(), warn).matrix
