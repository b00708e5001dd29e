"""Read from the Zarr store what the page shows beside a cycle: the readings around it, and the usual speeds."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date

import numpy as np

from dashboard.data_source import DatabaseView
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR, date_of, day_of
from sections.errors import RoadcastError
from sections.history.date_list import DAY_TYPES
from sections.history.readings import ReadingRequest
from sections.measures import SPEED, Measure
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.calendar import load_calendar
from storage.database.tables.published import PublishedCycle, load_usual_speeds
from storage.database.tables.stored_days import NO_VERSIONS, load_groups, load_versions
from storage.database.tables.summaries import load_recent_dates_of_type

log = logging.getLogger(__name__)
PAST_SLOTS = 3 * SLOTS_PER_HOUR
WINDOW_SLOTS = PAST_SLOTS + HORIZON_SLOTS
"""A cycle's window: the three hours before its issue time, and the six that it forecasts."""
_USUAL_DATES = 8


class WindowReader:
    """Reads some detectors in a cycle's window, as (detector, slot) with NaN where there is no reading.

    The forecast is worth showing even without the readings. So if the store cannot be read, the values are NaN
    and `problem` holds a message for the page.
    """

    def __init__(self, moment: DatabaseView, issue: PublishedCycle, indices: Sequence[int]) -> None:
        self._moment, self._issue, self._indices = moment, issue, indices
        self._today, self._slot_of_day = divmod(int(moment.clock.wall_slots(issue.slot)), SLOTS_PER_DAY)
        self._sections = list(self._stored_sections())
        self.day_type = DAY_TYPES[int(load_calendar(moment.connection).day_types(self._today))]
        self.problem: str | None = None

    def measured(self, measure: Measure = SPEED) -> Floats:
        return self._by_section(lambda _, stored: _read(stored, measure, self._issue.slot))

    def on_date(self, day: date) -> Floats:
        """Return the speeds at the same times of day on another date."""
        return self._by_section(lambda _, stored: _read(stored, SPEED, self._slot_on(day)))

    def usual(self) -> Floats:
        """Return the usual speeds that the cycle stored, and elsewhere the median of recent dates of its type.

        A cycle stores none for the hours before it, and one of format 1 stores none at all.
        """
        moment = self._moment
        usual = self._by_section(self._median_of_recent_dates)
        own = load_usual_speeds(moment.connection, moment.network, self._issue, self._indices)
        np.copyto(usual[:, PAST_SLOTS:], own, where=~np.isnan(own))
        return usual

    def _median_of_recent_dates(self, section_id: str, stored: StoredHistory) -> Floats | None:
        dates = load_recent_dates_of_type(
            self._moment.connection, section_id, self.day_type, date_of(self._today), _USUAL_DATES
        )
        if not dates:
            return None
        return _nanmedian(np.array([_read(stored, SPEED, self._slot_on(day)) for day in dates]))

    def _slot_on(self, day: date) -> int:
        return int(self._moment.clock.slot(day_of(day), self._slot_of_day))

    def _stored_sections(self) -> Iterator[tuple[str, list[int], StoredHistory]]:
        """Yield each global section's id, the positions of its detectors among those wanted, and its history."""
        moment = self._moment
        detectors = [moment.network.detectors[index] for index in self._indices]
        groups, versions = load_groups(moment.connection), load_versions(moment.connection)
        positions_by_section = defaultdict(list)
        for position, detector in enumerate(detectors):
            positions_by_section[str(detector.global_section)].append(position)
        for section_id, positions in positions_by_section.items():
            ids = tuple(detectors[position].detector_id for position in positions)
            group, days = groups.get(section_id), versions.get(section_id, NO_VERSIONS)
            yield (
                section_id,
                positions,
                StoredHistory(moment.source.store_url, moment.clock, ids, group, days),
            )

    def _by_section(self, read: Callable[[str, StoredHistory], Floats | None]) -> Floats:
        values = np.full((len(self._indices), WINDOW_SLOTS), np.nan, np.float32)
        try:
            for section_id, positions, stored in () if self.problem else self._sections:
                if (found := read(section_id, stored)) is not None:
                    values[positions] = found
        except (RoadcastError, OSError) as error:
            log.warning("The dashboard cannot read the store: %s", error, extra={"event": "store_unread"})
            self.problem = (
                "The measured speeds cannot be read from the store just now. The server's log has the cause."
            )
        return values


def _read(stored: StoredHistory, measure: Measure, issue_slot: int) -> Floats:
    """Read the window around `issue_slot`, as (detector, slot)."""
    start, request = issue_slot - PAST_SLOTS, ReadingRequest(measure, np.arange(len(stored.detector_ids)))
    # An hourly reading that covers the window's first slots may start before it.
    readings = stored.read(request, start - SLOTS_PER_HOUR, start + WINDOW_SLOTS)
    return np.asarray(readings.read([start], WINDOW_SLOTS)[0].T)


def _nanmedian(dates: Floats) -> Floats:
    """Return the median over the first axis, ignoring NaN, without NumPy's warning where all values are NaN."""
    ordered, known = np.sort(dates, axis=0), (~np.isnan(dates)).sum(axis=0)
    return np.asarray(
        np.take_along_axis(ordered, np.array([(known - 1) // 2, known // 2]), axis=0).mean(axis=0)
    )
