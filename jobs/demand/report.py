"""`demand report`: what the stored matrices show, and how well the estimated ones fit."""

from collections.abc import Iterator

import numpy as np

from dashboard.reports.demand_report import DemandAnalysis
from jobs.demand.snapshot import find_demand, require_demand
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.clock import date_of
from sections.errors import InputError
from storage.database.tables.demand_days import ESTIMATED
from storage.database.tables.estimates import load_estimates

_ZONES_DRAWN, _PAIRS_CORRELATED = 80, 30


def analyse_demand(workspace: Workspace, days: range) -> DemandAnalysis:
    """Gather the report's figures from the estimates, if there are any, or else from the ingested demand."""
    with workspace.database.snapshot() as connection:
        snapshot, estimates = find_demand(workspace, connection, ESTIMATED), load_estimates(connection, days)
    snapshot = snapshot or require_demand(workspace)
    context, listed = snapshot.context, snapshot.context.date_list()
    dates = listed.between(days.start, days.stop)
    if not len(dates.day):
        raise InputError(
            f"There is no demand between --from and --to. "
            f"It runs from {date_of(listed.day[0])} to {date_of(listed.day[-1])}."
        )
    size, periods, totals = len(context.zones), context.periods, context.totals[dates.day - context.first_day]
    hours = np.unique(np.arange(periods.per_day) * periods.interval_min // 60, return_index=True)[1]

    def by_hour(label: str) -> Iterator[Floats]:
        for day, own in workspace.progress.track(
            zip(dates.day.tolist(), totals, strict=True), label, len(totals)
        ):
            trips = snapshot.arrays.read_trips(day)
            trips[np.isnan(own)] = 0
            yield np.pad(np.add.reduceat(trips, hours), [(0, 0), *[(0, size - trips.shape[1])] * 2])

    whole_days = (~np.isnan(totals)).mean(axis=1).sum()
    mean = sum(by_hour("Reading"), np.zeros((len(hours), size, size))) / whole_days
    matrix = mean.sum(axis=0)
    largest = np.unravel_index(
        np.argsort(-matrix, axis=None)[: min(_PAIRS_CORRELATED, np.count_nonzero(matrix))], matrix.shape
    )
    series = np.array([trips[:, largest[0], largest[1]] for trips in by_hour("Correlating")])
    activity = matrix.sum(axis=0) + matrix.sum(axis=1)
    drawn = np.sort(np.argsort(-activity)[: min(_ZONES_DRAWN, max(np.count_nonzero(activity), 1))])
    return DemandAnalysis(
        periods=periods,
        calendar=context.calendar,
        dates=dates,
        totals=totals,
        zone_count=int(np.count_nonzero(activity)),
        zones=[context.zones[zone] for zone in drawn],
        matrix=matrix[np.ix_(drawn, drawn)],
        hours=hours,
        entries=mean.sum(axis=2)[:, drawn].T,
        pairs=[f"{context.zones[o]} → {context.zones[d]}" for o, d in zip(*largest, strict=True)],
        series=series[~np.isnan(np.add.reduceat(totals, hours, axis=1))],
        estimates=estimates,
    )
