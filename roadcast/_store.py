"""`Store`, the class through which Python code reads Roadcast's data."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from datetime import date, datetime
from os import PathLike
from zoneinfo import ZoneInfo

import pandas as pd
import xarray as xr

from jobs.runtime.settings import load_settings
from jobs.runtime.workspace import Workspace, open_workspace
from roadcast import _demand, _forecasts, _measurements, _readings
from roadcast._arguments import days_between, issue_slots, issue_time, parse_names
from storage.database.tables.demand_days import ESTIMATED, INGESTED
from storage.database.tables.live.listings import ALERTS, CLOSURES
from storage.database.tables.measured import views
from storage.database.user_queries import run_query


class Store:
    """Reads one store. It changes nothing, and holds nothing open between calls.

    Arguments that are not given come from the ROADCAST_ variables and roadcast.toml, as for the commands.

    Dates are local, and both `first_date` and `last_date` are included. Without `first_date` a result starts
    at the first stored date, and without `last_date` it ends at the last. Times in the results are UTC, with
    a `local_time` coordinate beside them. Missing values are NaN.
    """

    def __init__(
        self,
        home: str | PathLike[str] | None = None,
        *,
        database_url: str | None = None,
        store_url: str | None = None,
    ) -> None:
        self._settings = load_settings({"home": home, "database_url": database_url, "store_url": store_url})
        with self._open() as workspace:
            self._timezone = workspace.clock.timezone

    def __repr__(self) -> str:
        return f"<roadcast.Store at {self._settings.home}, in {self._timezone}>"

    @property
    def timezone(self) -> str:
        """The network's time zone, such as Asia/Taipei."""
        return self._timezone

    def readings(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        detectors: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return the stored readings, with the dimensions (time, detector_id).

        The variables are those of `speed_kmh`, `flow`, `occupancy_pct`, `inflow` and `outflow` that were
        measured. Times are five minutes apart. A coarser reading is repeated over its interval, and a coarser
        count is divided evenly.
        """
        days, wanted = days_between(first_date, last_date), parse_names(detectors, "detectors")
        with self._open() as workspace:
            return _readings.readings_dataset(workspace, days, wanted)

    def speed_forecasts(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        at: str | datetime | None = None,
        detectors: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return speed forecasts, with the dimensions (issued_at, horizon_min, detector_id).

        The variables are the columns of the view `speed_forecasts`, from `speed_kmh` on. By default the newest
        cycle is read. Pass `at` for the cycle issued at that time, or dates for all the cycles issued on them.
        """
        wanted = parse_names(detectors, "detectors")
        with self._open() as workspace:
            slots = issue_slots(workspace.clock, first_date, last_date, at)
            return _forecasts.speeds_dataset(workspace, slots, wanted)

    def flow_forecasts(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        at: str | datetime | None = None,
        detectors: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return flow forecasts, with the dimensions (issued_at, horizon_min, detector_id).

        The variables are `flow`, `flow_p10` and `flow_p90`, in vehicles in five minutes. A detector without a
        forecast flow is left out, unless it is named. Cycles are selected as for `speed_forecasts`.
        """
        wanted = parse_names(detectors, "detectors")
        with self._open() as workspace:
            slots = issue_slots(workspace.clock, first_date, last_date, at)
            return _forecasts.flows_dataset(workspace, slots, wanted)

    def travel_time_forecasts(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        at: str | datetime | None = None,
        routes: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return travel-time forecasts, with the dimensions (issued_at, horizon_min, route_id).

        The variables are `minutes`, `minutes_p10`, `minutes_p90`, `free_flow_minutes` and `modelled`. Cycles are
        selected as for `speed_forecasts`.
        """
        wanted = parse_names(routes, "routes")
        with self._open() as workspace:
            slots = issue_slots(workspace.clock, first_date, last_date, at)
            return _forecasts.travel_times_dataset(workspace, slots, wanted)

    def speed_outlook(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        detectors: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return the seven-day outlook of speeds, with the dimensions (target_time, detector_id).

        The variables are `speed_kmh`, `speed_p10_kmh` and `speed_p90_kmh`. The dates select target times.
        """
        days, wanted = days_between(first_date, last_date), parse_names(detectors, "detectors")
        with self._open() as workspace:
            return _forecasts.speed_outlook_dataset(workspace, days, wanted)

    def travel_time_outlook(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        routes: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return the seven-day outlook of travel times, with the dimensions (depart_at, route_id).

        The variables are `minutes`, `minutes_p10` and `minutes_p90`. The dates select departures.
        """
        days, wanted = days_between(first_date, last_date), parse_names(routes, "routes")
        with self._open() as workspace:
            return _forecasts.travel_time_outlook_dataset(workspace, days, wanted)

    def speed_forecast_errors(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        at: str | datetime | None = None,
        detectors: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Return rows of the view `speed_forecast_errors`. Cycles are selected as for `speed_forecasts`."""
        wanted = parse_names(detectors, "detectors")
        with self._open() as workspace:
            slots = issue_slots(workspace.clock, first_date, last_date, at)
            return _measurements.errors_frame(workspace, slots, wanted)

    def measured_travel_times(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        routes: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Return rows of the view `measured_travel_times`: how long each route took, every five minutes."""
        return self._measured(views.TRAVEL_TIMES, days_between(first_date, last_date), routes)

    def measured_bottlenecks(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        detectors: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Return rows of the view `measured_bottlenecks`: the queues that occurred."""
        return self._measured(views.BOTTLENECKS, days_between(first_date, last_date), detectors)

    def route_reliability(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        routes: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Return rows of the view `route_reliability`, for the whole of each month that the dates touch."""
        return self._measured(views.RELIABILITY, days_between(first_date, last_date), routes)

    def traffic_alerts(
        self, first_date: str | date | None = None, last_date: str | date | None = None
    ) -> pd.DataFrame:
        """Return the rows of the view `traffic_alerts` that were open on those dates, the newest first."""
        with self._open() as workspace:
            return _measurements.listing_frame(workspace, ALERTS, days_between(first_date, last_date))

    def closures(
        self, first_date: str | date | None = None, last_date: str | date | None = None
    ) -> pd.DataFrame:
        """Return the rows of the view `closures` that were in force on those dates, the latest start first."""
        with self._open() as workspace:
            return _measurements.listing_frame(workspace, CLOSURES, days_between(first_date, last_date))

    def od_trips(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        zones: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return the ingested `trips`, with the dimensions (time, origin, destination)."""
        days, wanted = days_between(first_date, last_date), parse_names(zones, "zones")
        with self._open() as workspace:
            return _demand.trips_dataset(workspace, INGESTED, days, wanted)

    def od_estimates(
        self,
        first_date: str | date | None = None,
        last_date: str | date | None = None,
        *,
        zones: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Return the `trips` estimated from counts, with the dimensions (time, origin, destination)."""
        days, wanted = days_between(first_date, last_date), parse_names(zones, "zones")
        with self._open() as workspace:
            return _demand.trips_dataset(workspace, ESTIMATED, days, wanted)

    def od_forecasts(
        self, *, at: str | datetime | None = None, zones: Iterable[str] | None = None
    ) -> xr.Dataset:
        """Return the newest O-D forecast, or the forecast issued `at` a time.

        The variables are `trips` and `usual_trips`, with the dimensions (target_time, origin, destination).
        """
        issued_at, wanted = (
            None if at is None else issue_time(at, self._timezone),
            parse_names(zones, "zones"),
        )
        with self._open() as workspace:
            return _demand.forecast_dataset(workspace, issued_at, wanted)

    def feeds(self) -> pd.DataFrame:
        """Return the rows of the view `feeds`: how each live feed is doing."""
        return self.sql("SELECT * FROM feeds ORDER BY name")

    def sql(self, query: str) -> pd.DataFrame:
        """Run one read-only SQL statement, as `roadcast sql` does. Times in the result are in the network's zone."""
        with self._open() as workspace, run_query(workspace.database, query, self._timezone) as answer:
            rows = [[self._in_zone(cell) for cell in row] for row in answer.rows]
            return pd.DataFrame.from_records(rows, columns=answer.columns, coerce_float=True)

    def _measured(self, view: views.MeasuredView, days: range, ids: Iterable[str] | None) -> pd.DataFrame:
        wanted = parse_names(ids, _measurements.KINDS[view.key])
        with self._open() as workspace:
            slots = workspace.clock.slots_of_days(days)
            return _measurements.view_frame(workspace, view, slots, wanted)

    def _in_zone(self, cell: object) -> object:
        """Convert a time to the network's zone, and leave any other value as it is.

        The driver gives fixed offsets, which pandas cannot put in one column across a clock change.
        """
        if isinstance(cell, datetime) and cell.tzinfo is not None:
            return cell.astimezone(ZoneInfo(self._timezone))
        return cell

    def _open(self) -> AbstractContextManager[Workspace]:
        return open_workspace(self._settings)
