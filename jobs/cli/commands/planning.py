"""`roadcast demand distribute`, `assign`, `adjust` and `what-if`: transport planning, from files to files."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, Protocol

from jobs.cli.commands.planning_inputs import (
    NETWORK_HELP,
    EquilibriumArguments,
    NetworkArguments,
    add_equilibrium_flags,
    add_network_and_trips,
    add_network_flags,
    read_network,
    read_problem,
    warn_if_not_one_hour,
    warn_of_idle_flags,
)
from jobs.cli.file_flags import add_matrix_file_flags, read_options
from jobs.cli.output_files import ANY_ENDING, check_output_paths, write_report, wrote_message
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import (
    add_report_flag,
    local_date,
    non_negative_number,
    positive_number,
    whole_number,
)
from jobs.cli.terminal import say, say_tables, warn
from sections.errors import InputError
from sections.wording import pluralise

if TYPE_CHECKING:
    import datetime

    import polars as pl

    from dashboard.reports.frame import Table
    from demand.planning.adjust import Adjustment, AdjustmentFit
    from demand.road_graph import RoadGraph
    from jobs.demand.planning.solver import AssignmentSolver
    from sections.arrays import Floats
    from storage.formats.planning.intervals import Intervals
    from storage.formats.planning.observations import CountTable, TripEndsTable

_TABLE_ENDINGS_HELP = ".csv, .csv.gz, .parquet or .xlsx"
_MATRIX_ENDINGS_HELP = ".csv, .csv.gz, .parquet, .xlsx, .omx or .tntp"
_ROWS_SHOWN = 5


class DistributeArguments(NetworkArguments, Protocol):
    totals: str
    network: str | None
    costs: str | None
    beta: float | None
    mean_cost: float | None
    balance: Literal["productions", "attractions"] | None
    intrazonal: bool
    out: str
    square: bool


def add_distribute(commands: Commands) -> None:
    parser = commands.add("distribute", distribute, "spread zone totals into a gravity matrix")
    parser.add_argument("totals", metavar="TOTALS", help="a table of zone, productions, attractions")
    costs = parser.add_mutually_exclusive_group(required=True)
    costs.add_argument("--network", metavar="NETWORK", help=f"for free-flow costs: {NETWORK_HELP}")
    costs.add_argument("--costs", metavar="FILE", help="a matrix of costs; no trips go where it has none")
    decay = parser.add_mutually_exclusive_group(required=True)
    decay.add_argument("--beta", metavar="B", type=non_negative_number, help="trips fall as exp(-B * cost)")
    decay.add_argument(
        "--mean-cost", metavar="C", type=positive_number, help="find the beta that gives this mean"
    )
    about = "scale this side to the other's total"
    parser.add_argument("--balance", choices=["productions", "attractions"], help=about)
    about = "allow trips within a zone, at half the cost to its nearest neighbour"
    parser.add_argument("--intrazonal", action="store_true", help=about)
    _add_matrix_output_flags(parser)
    add_network_flags(parser)
    add_matrix_file_flags(parser)


def distribute(arguments: DistributeArguments) -> None:
    """Write the gravity matrix that meets the zones' productions and attractions."""
    import numpy as np

    from demand.planning.distribute import TripEnds, calibrate_gravity, gravity
    from jobs.demand.planning.solver import naming_files_in_errors
    from storage.formats.planning.writing import MATRIX_SUFFIXES, TABLE_SUFFIXES, write_matrix

    inputs = [arguments.totals, arguments.network, arguments.costs]
    check_output_paths(
        {"--out": (arguments.out, TABLE_SUFFIXES if arguments.square else MATRIX_SUFFIXES)}, inputs
    )
    totals, costs = _read_totals_and_costs(arguments)
    with naming_files_in_errors(arguments.totals):
        ends = TripEnds(totals.zones, totals.productions, totals.attractions).balanced(arguments.balance)
        if arguments.beta is not None:
            found = gravity(ends, costs, arguments.beta)
        else:
            assert arguments.mean_cost is not None  # the parser requires --beta or --mean-cost
            found = calibrate_gravity(ends, costs, arguments.mean_cost)
    total = found.trips.sum()
    say(
        f"Distributed {total:,.1f} trips among {pluralise(len(ends.zones), 'zone')}: beta {found.beta:.6g}, "
        f"mean cost {found.mean_cost:.6g}, {np.trace(found.trips) / total:.1%} within their own zone"
    )
    if found.misfit > 1e-6:
        warn(f"The zones' totals are met only to {found.misfit:.1e} of each, as they leave little choice.")
    write_matrix(arguments.out, ends.zones, found.trips, arguments.square)
    say(f"Wrote the matrix to {arguments.out}")


def _read_totals_and_costs(arguments: DistributeArguments) -> tuple[TripEndsTable, Floats]:
    """Return the zones' totals, and the costs between zones: from --costs, or at free flow on --network."""
    import numpy as np

    from demand.planning.distribute import with_intrazonal_costs
    from jobs.demand.planning.plausibility import doubt_missing_paths
    from jobs.demand.planning.solver import cost_weights, free_flow_costs
    from storage.formats.planning.matrices import Zones, read_costs
    from storage.formats.planning.networks import find_single_file
    from storage.formats.planning.observations import read_totals

    file, options = find_single_file(arguments.totals), read_options(arguments)
    warn_of_idle_flags(arguments, ["--timezone", "--date-order"], "totals and costs have no times")
    if arguments.costs is not None:
        network_flags = ["--through-centroids", "--length-unit", "--speed-unit"]
        warn_of_idle_flags(arguments, network_flags, "it is for --network")
        if arguments.toll_weight or arguments.distance_weight:
            raise InputError(
                "The weights of tolls and distance are for --network. Leave them out with --costs."
            )
        totals = read_totals(file, options, warn)
        costs = read_costs(find_single_file(arguments.costs), Zones(totals.zones, file.name), options, warn)
        return totals, with_intrazonal_costs(costs, True) if arguments.intrazonal else costs
    assert arguments.network is not None  # the parser requires --network or --costs
    source = read_network(arguments.network, arguments)
    warn_of_idle_flags(arguments, ["--matrix", "--lookup"], "it is for an OMX file of --costs")
    totals = read_totals(file, options, warn, Zones(source.graph.zones, source.name))
    costs = free_flow_costs(
        source.graph, cost_weights(source, arguments.toll_weight, arguments.distance_weight)
    )
    stranded = np.isinf(costs) & np.outer(totals.productions > 0, totals.attractions > 0)
    doubt_missing_paths(source.name, source.graph, stranded, warn)
    return totals, with_intrazonal_costs(costs, arguments.intrazonal)


class AssignArguments(EquilibriumArguments, Protocol):
    out: str
    log: str | None


def add_assign(commands: Commands) -> None:
    parser = commands.add("assign", assign, "load a matrix onto a network, to user equilibrium")
    add_network_and_trips(parser, "TRIPS")
    about = f"from_node,to_node,flow,cost as {_TABLE_ENDINGS_HELP}"
    parser.add_argument("--out", metavar="FILE", required=True, help=about)
    parser.add_argument("--log", metavar="FILE", help="write each iteration's gap and objective")
    add_equilibrium_flags(parser, "1e-6")
    add_matrix_file_flags(parser)


def assign(arguments: AssignArguments) -> int:
    """Write the link flows at user equilibrium. The exit status is 1 if the gap was not reached."""
    from jobs.demand.planning import tables
    from jobs.demand.planning.plausibility import doubt_flows
    from jobs.demand.planning.solver import naming_files_in_errors
    from storage.formats.planning.writing import TABLE_SUFFIXES

    outputs = {"--out": (arguments.out, TABLE_SUFFIXES), "--log": (arguments.log, TABLE_SUFFIXES)}
    check_output_paths(outputs, [arguments.network, arguments.trips])
    problem = read_problem(arguments)
    with naming_files_in_errors(problem.files):
        found = problem.solver(problem.graph, problem.trips)
    doubt_flows(problem.graph, found.flow, warn)
    say(
        f"Assigned {problem.trips.sum():,.1f} trips in {pluralise(len(found.log), 'iteration')}: "
        f"relative gap {found.gap:.2e}, objective {found.objective:,.6f}"
    )
    _write_if_asked(
        arguments.out, "link", lambda: tables.flow_rows(problem.graph, found, problem.source.closed)
    )
    _write_if_asked(arguments.log, "iteration", lambda: tables.iteration_rows(found))
    return _report_convergence(problem.solver)


class AdjustArguments(EquilibriumArguments, Protocol):
    counts: str
    out: str
    square: bool
    rounds: int
    log: str | None
    profile: str | None
    whole: bool
    counts_per_hour: bool
    date: datetime.date | None


def add_adjust(commands: Commands) -> None:
    parser = commands.add("adjust", adjust, "move a matrix toward counts, and slice it in time")
    add_network_and_trips(parser, "PRIOR")
    about = "a table of link_id (or from_node, to_node), count and maybe time"
    parser.add_argument("counts", metavar="COUNTS", help=about)
    _add_matrix_output_flags(parser)
    about = "the most assignments to adjust after (default: 20)"
    parser.add_argument("--rounds", metavar="N", type=whole_number(1), default=20, help=about)
    parser.add_argument("--log", metavar="FILE", help="write each round's fit")
    slicing = parser.add_mutually_exclusive_group()
    about = "slice by this table of time, share (default: by the counts, if they have times)"
    slicing.add_argument("--profile", metavar="FILE", help=about)
    slicing.add_argument(
        "--whole", action="store_true", help="write one matrix, though the counts have times"
    )
    about = "the counts are vehicles an hour, not the vehicles in their interval or period"
    parser.add_argument("--counts-per-hour", action="store_true", help=about)
    parser.add_argument("--date", metavar="D", type=local_date, help="the day of times such as 07:15")
    add_equilibrium_flags(parser, "1e-5")
    add_matrix_file_flags(parser)


def adjust(arguments: AdjustArguments) -> int:
    """Write the prior matrix, adjusted to link counts. The exit status is 1 if an assignment missed its gap."""
    from demand.planning.adjust import SiteCounts, adjust_matrix, totals_and_profile
    from jobs.demand.planning import tables
    from jobs.demand.planning.solver import naming_files_in_errors
    from storage.formats.planning.writing import MATRIX_SUFFIXES, TABLE_SUFFIXES, write_matrix, write_slices

    outputs = {
        "--out": (arguments.out, TABLE_SUFFIXES if arguments.square else MATRIX_SUFFIXES),
        "--log": (arguments.log, TABLE_SUFFIXES),
    }
    check_output_paths(outputs, [arguments.network, arguments.trips, arguments.counts, arguments.profile])
    problem = read_problem(arguments, reads_counts=True)
    table = _read_counts(arguments, problem.graph)
    vehicles, shares = totals_and_profile(table.vehicles)
    intervals, shares = _time_slices(arguments, table.intervals, shares)
    timed = [each for each in (table.intervals, intervals) if each is not None]
    if not any(each.has_times_of_day for each in timed):
        warn_of_idle_flags(arguments, ["--date"], "no count or share has a time of day without a date")
    if not timed:
        flags = ["--whole", *["--timezone", "--date-order"] * (not problem.has_times)]
        warn_of_idle_flags(arguments, flags, f"{arguments.counts} has no column of times")
    counts = SiteCounts(table.sites, vehicles, arguments.period_hours or 1)
    problem.solver.on_iteration = None
    with naming_files_in_errors(problem.files):
        found = adjust_matrix(
            problem.trips, counts, partial(problem.solver, problem.graph), arguments.rounds, _print_round
        )
    say_tables([_fit_table(found, len(vehicles))])
    if found.unreached:
        warn(
            f"No trip passes {pluralise(found.unreached, 'counted link')}, so scaling the prior cannot fit there."
        )
    if intervals is None:
        write_matrix(arguments.out, problem.graph.zones, found.trips, arguments.square)
        say(f"Wrote the matrix to {arguments.out}")
    else:
        write_slices(arguments.out, problem.graph.zones, found.trips, intervals.starts, shares)
        say(f"Wrote the matrix in {pluralise(len(shares), 'interval')} to {arguments.out}")
    _write_if_asked(arguments.log, "row", lambda: tables.round_rows(found.log))
    return _report_convergence(problem.solver)


def _read_counts(arguments: AdjustArguments, graph: RoadGraph) -> CountTable:
    """Read the counts as vehicles in each interval, and warn if they do not suit the capacities."""
    from dataclasses import replace

    from jobs.demand.planning.plausibility import doubt_counts
    from storage.formats.planning.networks import find_single_file
    from storage.formats.planning.observations import read_counts

    file, period_hours = find_single_file(arguments.counts), arguments.period_hours or 1
    table = read_counts(file, graph, read_options(arguments), arguments.date, warn)
    warn_if_not_one_hour(arguments, arguments.counts, table.hours)
    hours_each = (table.hours or period_hours) / table.vehicles.shape[1]
    if hours_each == 1:
        warn_of_idle_flags(arguments, ["--counts-per-hour"], "each count covers one hour")
    elif arguments.counts_per_hour:
        table = replace(table, vehicles=table.vehicles * hours_each)
    doubt_counts(file.name, table, graph, period_hours, warn)
    return table


def _time_slices(
    arguments: AdjustArguments, intervals: Intervals | None, shares: Floats
) -> tuple[Intervals | None, Floats]:
    """Return the intervals to slice the matrix into (None for one matrix), and each interval's share of trips.

    `intervals` and `shares` are those of the counts. --profile replaces them.
    """
    from storage.formats.planning.networks import find_single_file
    from storage.formats.planning.observations import read_profile
    from storage.formats.planning.writing import SLICE_SUFFIXES

    if arguments.profile is not None:
        intervals, shares = read_profile(
            find_single_file(arguments.profile), read_options(arguments), arguments.date, warn
        )
    if intervals is None or arguments.whole:
        return None, shares
    path, other = (
        arguments.profile or arguments.counts,
        "leave out --profile" if arguments.profile else "pass --whole",
    )
    if arguments.square or not arguments.out.lower().endswith(SLICE_SUFFIXES):
        raise InputError(
            f"{arguments.out}: TNTP and square tables hold one matrix, but {path} has times to slice it by. "
            f"Write a long table or OMX, or {other}."
        )
    if not intervals.is_dated:
        raise InputError(f'{path}, column "time": has times of day, but no date. Pass --date, or {other}.')
    return intervals, shares


def _print_round(count: int, fit: AdjustmentFit) -> None:
    from dashboard.reports.frame import format_number

    warn(f"Round {count}: R2 {format_number(fit.r_squared, 4)}, RMSE {fit.rmse:,.1f}")


def _fit_table(found: Adjustment, sites: int) -> Table:
    """Return the fit to the counts before and after the adjustment."""
    from dashboard.reports.frame import Table, format_number

    rows = [
        [
            name,
            f"{fit.trips:,.1f}",
            format_number(fit.r_squared, 4),
            *map(format_number, (fit.rmse, fit.mean_geh, fit.good_geh_pct)),
        ]
        for name, fit in (("before", found.log[0]), ("after", found.log[-1]))
    ]
    title = f"The fit to {pluralise(sites, 'count')}, over {pluralise(len(found.log) - 1, 'round')}"
    return Table(title, ["", "trips", "R2", "RMSE", "mean GEH", "GEH under 5, %"], rows)


class WhatIfArguments(EquilibriumArguments, Protocol):
    close: list[str]
    capacity: list[tuple[str, float]]
    scale: list[tuple[str, float]]
    out: str | None
    pairs: str | None
    report: str | None


def add_what_if(commands: Commands) -> None:
    parser = commands.add("what-if", what_if, "compare traffic before and after a change")
    add_network_and_trips(parser, "TRIPS")
    add = parser.add_argument_group(
        "the change (repeatable; a link is its id, or FROM-TO for one way)"
    ).add_argument
    add("--close", metavar="LINK", action="append", default=[], help="take a link away")
    about = "multiply a link's capacity, as in 10-15=0.5"
    add("--capacity", metavar="LINK=FACTOR", type=_link_factor, action="append", default=[], help=about)
    about = "multiply all trips, or those from and to a zone"
    add("--scale", metavar="[ZONE=]FACTOR", type=_named_factor, action="append", default=[], help=about)
    parser.add_argument(
        "--out", metavar="FILE", help=f"write each link before and after, as {_TABLE_ENDINGS_HELP}"
    )
    parser.add_argument("--pairs", metavar="FILE", help="write each pair of zones before and after")
    add_report_flag(parser, "with a picture of the change")
    add_equilibrium_flags(parser, "1e-8")
    add_matrix_file_flags(parser)


def _named_factor(text: str) -> tuple[str, float]:
    """Parse [NAME=]FACTOR. A name that is left out is returned as ""."""
    name, sign, factor = text.rpartition("=")
    if sign and not name.strip():
        raise ArgumentTypeError(f'"{text}" names nothing before its "=".')
    return name.strip(), non_negative_number(factor)


def _link_factor(text: str) -> tuple[str, float]:
    if "=" not in text:
        raise ArgumentTypeError(f'"{text}" is not LINK=FACTOR. Write it like 10-15=0.5.')
    return _named_factor(text)


def what_if(arguments: WhatIfArguments) -> int:
    """Compare the equilibria before and after a change. The exit status is 1 if either missed its gap."""
    from dashboard.reports.what_if import what_if_page
    from dashboard.reports.what_if_tables import WhatIfFindings
    from demand.planning.what_if import compare_scenario
    from jobs.demand.planning import tables
    from jobs.demand.planning.inputs import build_scenario
    from jobs.demand.planning.plausibility import doubt_flows, doubt_scenario
    from jobs.demand.planning.solver import naming_files_in_errors
    from storage.formats.planning.writing import TABLE_SUFFIXES

    outputs = {"--out": (arguments.out, TABLE_SUFFIXES), "--pairs": (arguments.pairs, TABLE_SUFFIXES)}
    check_output_paths(
        {**outputs, "--report": (arguments.report, ANY_ENDING)}, [arguments.network, arguments.trips]
    )
    problem = read_problem(arguments)
    scenario = build_scenario(problem.source, arguments.close, arguments.capacity, arguments.scale)
    doubt_scenario(problem.graph, problem.trips, scenario, warn)
    with naming_files_in_errors(problem.files):
        found = compare_scenario(problem.graph, problem.trips, scenario, problem.solver)
    doubt_flows(problem.graph, found.before.flow, warn)
    findings = WhatIfFindings(
        found,
        scenario,
        problem.source.name,
        problem.solver.costs,
        arguments.period_hours or 1,
        not problem.solver.failures,
    )
    say("\n".join([findings.title, *findings.headlines]))
    say_tables(table for table in findings.tables(_ROWS_SHOWN) if table.rows)
    _write_if_asked(arguments.out, "link", lambda: tables.link_changes(found))
    _write_if_asked(arguments.pairs, "pair", lambda: tables.pair_changes(found))
    if arguments.report is not None:
        say(write_report(arguments.report, what_if_page(findings)))
    return _report_convergence(problem.solver)


def _add_matrix_output_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", required=True, help=_MATRIX_ENDINGS_HELP)
    parser.add_argument(
        "--square", action="store_true", help="write a table with a column for each destination"
    )


def _report_convergence(solver: AssignmentSolver) -> int:
    """Warn of the worst assignment that missed its gap, if any did, and return the exit status."""
    if not solver.failures:
        return 0
    worst = max(solver.failures, key=lambda error: error.equilibrium.gap)
    warn(f"roadcast: {worst} The flags are --max-iterations and --gap. The results are those reached so far.")
    return 1


def _write_if_asked(path: str | None, noun: str, rows: Callable[[], pl.DataFrame]) -> None:
    """Build and write a table if its flag gave a path. `noun` says what one row is."""
    from storage.formats.planning.writing import write_rows

    if path is not None:
        write_rows(path, [table := rows()])
        say(wrote_message(table.height, noun, path))
