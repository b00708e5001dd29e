"""Load from PostgreSQL what the methods may know about each section over a span of days."""

from collections.abc import Mapping

from jobs.runtime.workspace import Workspace
from sections.arrays import Floats
from sections.history.view import SectionContext
from sections.network.global_section import GlobalSection
from storage.database.tables.calendar import load_calendar
from storage.database.tables.conditions import IncidentReports, WeatherReports
from storage.database.tables.date_list import NO_DATES, StoredDateList
from storage.database.tables.live.known_closures import load_closures


class ContextBuilder:
    """Loads the calendar, weather, incidents and closures once, and builds each section's `SectionContext` from them.

    The contexts are valid for forecasts issued on `days`.
    """

    def __init__(self, workspace: Workspace, date_lists: Mapping[str, StoredDateList], days: range) -> None:
        self._clock, self.parameters = workspace.clock, workspace.settings.parameters
        self._date_lists = date_lists
        with workspace.database.snapshot() as connection:
            day_before = days.start - 1
            self._calendar = load_calendar(connection)
            self._weather = WeatherReports(connection, day_before, days.stop)
            self._incidents = IncidentReports(
                connection, *self._clock.midnight([day_before, days.stop]).tolist()
            )
            self.closures = load_closures(connection, self._clock.slots_of_days(days))
        self._closed = {closure.carriageway for closure in self.closures}

    def for_section(
        self, section: GlobalSection, best_distances: Mapping[int, Floats] | None = None
    ) -> SectionContext:
        """Return the section's context. `best_distances` are the section's past best match distances, by day."""
        listed = self._date_lists.get(section.section_id, NO_DATES)
        return SectionContext(
            section=section,
            clock=self._clock,
            parameters=self.parameters,
            calendar=self._calendar,
            dates=listed.dates,
            faults=listed.faults,
            weather=self._weather.for_roads(section.roads),
            best_distances=best_distances or {},
            incidents=self._incidents.for_carriageways(section.carriageways),
            has_closures=not self._closed.isdisjoint(section.carriageways),
        )
