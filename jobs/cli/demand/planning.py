"""The planning commands, which work from files to files."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from dashboard.reports.frame import Table, number
from demand.planning.adjust import Adjustment, Counts, Fit, totals_and_profile
from demand.planning.adjust import adjust as adjusted
from demand.planning.what_if import what_if as compared
from jobs.cli.arguments import Arguments
from jobs.cli.demand.planning_inputs import doubt_hours, network_of, status_of, study_of
from jobs.cli.inputs import read_options
from jobs.cli.outputs import ANY, require_outputs, write_report, wrote
from jobs.cli.tables import say_tables
from jobs.cli.terminal import say, warn
from jobs.demand.planning import tables
from jobs.demand.planning.inputs import scenario_of
from jobs.demand.planning.solver import blaming, free_flow_costs, weights
from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import counted
from storage.formats.planning.intervals import Intervals
from storage.formats.planning.matrices import Zones, read_costs
from storage.formats.planning.networks import one_file
from storage.formats.planning.observations import Totals, read_counts, read_profile, read_totals
from storage.formats.planning.writing import MATRICES, SLICES, TABLES, write_matrix, write_rows, write_slices

_ROWS_SAID = 5


def assign(arguments: Arguments) -> int:
    outputs = {"--out": (arguments.out, TABLES), "--log": (arguments.log, TABLES)}
    require_outputs(outputs, [arguments.network, arguments.trips])
    study = study_of(arguments)
    with blaming(study.files):
        found = study.solver(study.graph, study.trips)
    say(
        f"Assigned {study.trips.sum():,.1f} trips in {counted(len(found.log), 'iteration')}: "
        f"relative gap {found.gap:.2e}, objective {found.objective:,.6f}"
    )
    _write(arguments.out, "link", lambda: tables.flow_rows(study.graph, found))
    _write(arguments.log, "iteration", lambda: tables.iteration_rows(found))
    return status_of(study.solver)


def distribute(arguments: Arguments) -> None:
    from demand.planning.distribute import TripEnds, calibrated, gravity

    inputs = [arguments.totals, arguments.network, arguments.costs]
    require_outputs({"--out": (arguments.out, TABLES if arguments.square else MATRICES)}, inputs)
    totals, costs = _totals_and_costs(arguments)
    with blaming(arguments.totals):
        ends = TripEnds(totals.zones, totals.productions, totals.attractions).balanced(arguments.balance)
        found = (
            calibrated(ends, costs, arguments.mean_cost)
            if arguments.beta is None
            else gravity(ends, costs, arguments.beta)
        )
    total = found.trips.sum()
    say(
        f"Distributed {total:,.1f} trips among {counted(len(ends.zones), 'zone')}: beta {found.beta:.6g}, "
        f"mean cost {found.mean_cost:.6g}, {np.trace(found.trips) / total:.1%} within their own zone"
    )
    if found.misfit > 1e-6:
        warn(f"The zones' totals are met only to {found.misfit:.1e} of each, as they leave little choice.")
    write_matrix(arguments.out, ends.zones, found.trips, arguments.square)
    say(f"Wrote the matrix to {arguments.out}")


def adjust(arguments: Arguments) -> int:
    outputs = {
        "--out": (arguments.out, TABLES if arguments.square else MATRICES),
        "--log": (arguments.log, TABLES),
    }
    require_outputs(outputs, [arguments.network, arguments.trips, arguments.counts, arguments.profile])
    study = study_of(arguments)
    table = read_counts(one_file(arguments.counts), study.graph, read_options(arguments), arguments.date)
    doubt_hours(arguments, arguments.counts, table.intervals.hours if table.intervals else None)
    vehicles, shares = totals_and_profile(table.vehicles)
    intervals, shares = _slicing(arguments, table.intervals, shares)
    counts = Counts(table.sites, vehicles, arguments.period_hours or 1)
    study.solver.on_iteration = None
    with blaming(study.files):
        found = adjusted(
            study.trips, counts, partial(study.solver, study.graph), arguments.rounds, _say_round
        )
    say_tables([_fit_table(found, len(vehicles))])
    if found.unreached:
        warn(
            f"No trip passes {counted(found.unreached, 'counted link')}, so scaling the prior cannot fit there."
        )
    if intervals is None:
        write_matrix(arguments.out, study.graph.zones, found.trips, arguments.square)
        say(f"Wrote the matrix to {arguments.out}")
    else:
        write_slices(arguments.out, study.graph.zones, found.trips, intervals.starts, shares)
        say(f"Wrote the matrix in {counted(len(shares), 'interval')} to {arguments.out}")
    _write(arguments.log, "row", lambda: tables.round_rows(found.log))
    return status_of(study.solver)


def what_if(arguments: Arguments) -> int:
    from dashboard.reports.what_if import what_if_page
    from dashboard.reports.what_if_tables import WhatIfFindings

    outputs = {"--out": (arguments.out, TABLES), "--pairs": (arguments.pairs, TABLES)}
    require_outputs({**outputs, "--report": (arguments.report, ANY)}, [arguments.network, arguments.trips])
    study = study_of(arguments)
    scenario = scenario_of(study.source, arguments.close, arguments.capacity, arguments.scale)
    with blaming(study.files):
        found = compared(study.graph, study.trips, scenario, study.solver)
    findings = WhatIfFindings(
        found,
        scenario,
        study.source.name,
        study.solver.costs,
        arguments.period_hours or 1,
        not study.solver.failures,
    )
    say("\n".join([findings.title, *findings.headlines]))
    say_tables(table for table in findings.tables(_ROWS_SAID) if table.rows)
    _write(arguments.out, "link", lambda: tables.link_changes(found))
    _write(arguments.pairs, "pair", lambda: tables.pair_changes(found))
    if arguments.report is not None:
        say(write_report(arguments.report, what_if_page(findings)))
    return status_of(study.solver)


def _totals_and_costs(arguments: Arguments) -> tuple[Totals, Floats]:
    from demand.planning.distribute import within_zones

    file, options = one_file(arguments.totals), read_options(arguments)
    if arguments.costs is not None:
        if arguments.toll_weight or arguments.distance_weight:
            raise InputError(
                "The weights of tolls and distance are for --network. Leave them out with --costs."
            )
        totals = read_totals(file, options, warn)
        costs = read_costs(one_file(arguments.costs), Zones(totals.zones, file.name), options, warn)
        return totals, within_zones(costs, True) if arguments.intrazonal else costs
    source = network_of(arguments, options)
    totals = read_totals(file, options, warn, Zones(source.graph.zones, source.name))
    costs = free_flow_costs(source.graph, weights(source, arguments.toll_weight, arguments.distance_weight))
    return totals, within_zones(costs, arguments.intrazonal)


def _slicing(
    arguments: Arguments, intervals: Intervals | None, shares: Floats
) -> tuple[Intervals | None, Floats]:
    if arguments.profile is not None:
        intervals, shares = read_profile(one_file(arguments.profile), read_options(arguments), arguments.date)
    if intervals is None or arguments.whole:
        return None, shares
    path, other = (
        arguments.profile or arguments.counts,
        "leave out --profile" if arguments.profile else "pass --whole",
    )
    if arguments.square or not arguments.out.lower().endswith(SLICES):
        raise InputError(
            f"{arguments.out}: TNTP and square tables hold one matrix, but {path} has times to slice it by. "
            f"Write a long table or OMX, or {other}."
        )
    if not intervals.is_dated:
        raise InputError(f'{path}, column "time": has times of day, but no date. Pass --date, or {other}.')
    return intervals, shares


def _say_round(count: int, fit: Fit) -> None:
    warn(f"Round {count}: R2 {number(fit.r_squared, 4)}, RMSE {fit.rmse:,.1f}")


def _fit_table(found: Adjustment, sites: int) -> Table:
    rows = [
        [
            name,
            f"{fit.trips:,.1f}",
            number(fit.r_squared, 4),
            *map(number, (fit.rmse, fit.mean_geh, fit.good_geh_pct)),
        ]
        for name, fit in (("before", found.log[0]), ("after", found.log[-1]))
    ]
    title = f"The fit to {counted(sites, 'count')}, over {counted(len(found.log) - 1, 'round')}"
    return Table(title, ["", "trips", "R2", "RMSE", "mean GEH", "GEH under 5, %"], rows)


def _write(path: str | None, noun: str, rows: Callable[[], pl.DataFrame]) -> None:
    if path is not None:
        write_rows(path, [table := rows()])
        say(wrote(table.height, noun, path))
