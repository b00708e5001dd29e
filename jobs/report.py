"""`report`: gather how the roads, the forecasts and the detectors performed between two dates."""

from dashboard.reports.performance import PerformanceFindings
from dashboard.reports.route_reliability import RouteTrips
from jobs.measurements.update_performance import update_performance
from jobs.runtime.forecasting.forecaster import BASELINES
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import date_of
from sections.errors import InputError, RoadcastError
from sections.network.place_names import place_name
from sections.scoring.reliability import QuarterHours
from storage.database.tables.calendar import load_calendar
from storage.database.tables.measured import summaries
from storage.database.tables.measured.performance import load_measured_versions, load_trips
from storage.database.tables.network import load_routes


def collect_performance(workspace: Workspace, days: range) -> PerformanceFindings:
    """Measure whatever `daily` has not yet, and return the findings for `days`."""
    _measure_new_dates(workspace)
    first, last, clock = date_of(days[0]), date_of(days[-1]), workspace.clock
    with workspace.database.snapshot() as connection:
        if not (dates := summaries.load_days(connection, first, last)):
            known = load_measured_versions(connection)
            held = f"from {date_of(min(known))} to {date_of(max(known))}" if known else "none yet"
            raise InputError(f"There are no readings from {first} to {last}. The store has {held}.")
        network, calendar = workspace.network(connection), load_calendar(connection)
        routes = {network.route_keys[route["route_id"]]: route for route in load_routes(connection)}
        return PerformanceFindings(
            first=first,
            last=last,
            timezone=clock.timezone,
            roads=sorted({detector.road for detector in network.detectors}),
            places={d.detector_id: place_name(d) for d in (*network.detectors, *network.retired)},
            dates=dates,
            queues=summaries.load_queues(connection, first, last, clock.timezone),
            rule=workspace.settings.parameters.bottlenecks,
            routes=[
                RouteTrips.summarise(routes[key], QuarterHours.of_trips(slots, minutes, clock, calendar))
                for key, slots, minutes in load_trips(connection, days)
                if key in routes
            ],
            scores=summaries.load_pooled_scores(connection, first, last),
            baselines=BASELINES,
            detectors=summaries.load_detector_health(connection, first, last),
        )


def _measure_new_dates(workspace: Workspace) -> None:
    if (end := workspace.data_until()) is None:
        return
    with locked_snapshot(workspace) as snapshot:
        date_lists = update_date_lists(workspace, snapshot, int(workspace.clock.day(end)) + 1)
        for section_id, cause in date_lists.failures.items():
            raise RoadcastError(f"Section {section_id} failed: {cause}")
        update_performance(workspace, snapshot, date_lists)
