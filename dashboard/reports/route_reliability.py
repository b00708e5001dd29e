"""The section of the performance report that shows how reliable each route was."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isnan, nan
from typing import Any, Self

import numpy as np

from dashboard.charts import QUARTER_HOUR_AXIS, QUARTER_HOURS, Figure, line_chart, shorten_title
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number
from sections.arrays import Floats
from sections.scoring.reliability import (
    LOTTR_PERIODS,
    QUARTER_SLOTS,
    RELIABLE_BELOW,
    QuarterHours,
    Reliability,
    percentile,
)

_CHARTS, _ROWS = 6, 12
_LINES = {
    "Weekdays, median": (False, 50),
    "Weekdays, 95th percentile": (False, 95),
    "Weekends, median": (True, 50),
}
_PERIOD_NAMES = dict(zip(LOTTR_PERIODS, ("06–10", "10–16", "16–20", "weekend"), strict=True))


@dataclass(frozen=True, eq=False)
class RouteTrips:
    """One route's reliability in each period, and its travel times in each quarter of an hour of the day."""

    label: str
    length_km: float
    periods: Mapping[str, Reliability]
    by_time_of_day: Mapping[str, Floats]

    @classmethod
    def summarise(cls, route: Mapping[str, Any], trips: QuarterHours) -> Self:
        """Summarise the trips on a row of the view `routes`."""
        lines = {}
        for name, (is_weekend, percent) in _LINES.items():
            chosen = trips.is_weekend == is_weekend
            quarter, minutes = trips.slot_of_day[chosen] // QUARTER_SLOTS, trips.seconds[chosen] / 60
            each = (minutes[quarter == index] for index in range(len(QUARTER_HOURS)))
            if chosen.any():
                lines[name] = np.array([percentile(own, percent) if len(own) else nan for own in each])
        return cls(route["name"] or route["route_id"], route["length_km"], trips.reliability(), lines)

    @property
    def worst_lottr(self) -> float:
        """The highest LOTTR of the four federal periods; NaN if none of them has a trip."""
        return max((self.periods[name].lottr for name in LOTTR_PERIODS if name in self.periods), default=nan)


def least_reliable_first(routes: Sequence[RouteTrips]) -> list[RouteTrips]:
    """Return the routes that have a LOTTR, the highest first."""
    rated = [route for route in routes if not isnan(route.worst_lottr)]
    return sorted(rated, key=lambda route: (-route.worst_lottr, route.label))


def reliability_section(routes: Sequence[RouteTrips]) -> ReportSection:
    """Return the section: the least reliable routes by time of day, and every route's measures."""
    ranked, title = least_reliable_first(routes), "Route reliability"
    if not ranked:
        return ReportSection(title, "No route was measured by day along enough of its length to be timed.")
    tables = [_table("The least reliable routes", ranked[:_ROWS], folded=False)]
    if len(ranked) > _ROWS:
        tables.append(_table(f"The other routes ({len(ranked) - _ROWS})", ranked[_ROWS:], folded=True))
    return ReportSection(
        title,
        "Each route was driven through the measured speeds, with a departure every five minutes. A wide gap between "
        "the median and the 95th percentile means that drivers cannot tell how long to allow. The peak is weekdays "
        "06–09 and 16–19. The planning time index is the peak's 95th percentile over the free-flow time. The level "
        "of travel time reliability (LOTTR) is the 80th percentile over the median, and a route is reliable if it "
        f"stays below {RELIABLE_BELOW:.2f} in all four periods. These measures are computed like those of the US "
        "Federal Highway Administration, but from this network's detectors and not from the prescribed data.",
        [ChartRow([_chart(route) for route in ranked[:_CHARTS]])],
        tables,
    )


def _chart(route: RouteTrips) -> Figure:
    return line_chart(
        shorten_title(route.label),
        QUARTER_HOURS,
        route.by_time_of_day,
        "",
        "minutes",
        x_axis=QUARTER_HOUR_AXIS,
    )


def _table(title: str, routes: Sequence[RouteTrips], folded: bool) -> Table:
    def cell(route: RouteTrips, period: str, measure: str, decimals: int) -> str:
        return format_number(getattr(route.periods.get(period), measure, nan), decimals)

    header = ["Route", "km", "Free flow, min", "Peak mean, min", "Peak 95th, min", "Planning time index"]
    rows = [
        [
            route.label,
            format_number(route.length_km, 1),
            cell(route, next(iter(route.periods)), "free_flow_minutes", 1),
            *(cell(route, "peak", measure, 1) for measure in ("mean_minutes", "p95_minutes")),
            cell(route, "peak", "planning_time_index", 2),
            *(cell(route, period, "lottr", 2) for period in LOTTR_PERIODS),
            "yes" if route.worst_lottr < RELIABLE_BELOW else "no",
        ]
        for route in routes
    ]
    return Table(
        title, [*header, *(f"LOTTR {name}" for name in _PERIOD_NAMES.values()), "Reliable"], rows, folded
    )
