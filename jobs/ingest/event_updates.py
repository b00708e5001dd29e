"""How a new list of closures or incidents changes the stored rows, and from when a forecast may know each change.

It does no I/O. All times are in seconds since 1970.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from sections.network.placing import Place
from storage.database.tables.live.road_events import EventRow, EventTable
from storage.formats.road_events import Period, RoadEvent

PlacedEvent = tuple[RoadEvent, Sequence[Place]]
"""An event and its places, of which it has none if it falls on no road."""
_SAME_PLACE_KM = 1.0


@dataclass(frozen=True)
class Arrival:
    """When and how a list of events came."""

    now_s: int
    data_until_s: int | None
    """The end of the store's readings, with those that came together with the list."""
    published_s: int | None = None
    feed: str | None = None
    is_complete: bool = False
    """Whether the feed's events that the list lacks are over."""

    @property
    def learned_s(self) -> int:
        """The issue time of the first forecast that could use the list."""
        return min(self.now_s, self.data_until_s or self.now_s)

    @property
    def listed_s(self) -> int:
        """The time whose state the list describes."""
        return min(self.published_s or self.now_s, self.now_s)


@dataclass
class Changes:
    """What is to be written to one table."""

    saved: dict[str, EventRow] = field(default_factory=dict)
    deleted_ids: set[str] = field(default_factory=set)
    listed: list[EventRow] = field(default_factory=list)
    """The rows that the list's events now have."""
    added_ids: set[str] = field(default_factory=set)
    ended: int = 0
    withdrawn: int = 0
    outdated: int = 0
    """How many events the store already had in a later version."""


def event_names(event: RoadEvent, feed: str | None) -> list[str]:
    """Return the ids under which an event may be stored."""
    names = [name for name in (event.event_id, event.replaces) if name]
    return [f"{feed}/{name}" for name in names if feed] + names


def plan_changes(
    table: EventTable,
    placed: Iterable[PlacedEvent],
    unread_ids: Collection[str],
    stored: Sequence[EventRow],
    arrival: Arrival,
) -> Changes:
    """Work out how a list changes a table. `stored` has the rows of its events, and the open ones of its feed."""
    versions: defaultdict[str, list[PlacedEvent]] = defaultdict(list)
    for event, places in placed:
        versions[event.event_id].append((event, places))
    by_name: defaultdict[str, list[EventRow]] = defaultdict(list)
    for row in stored:
        for name in row.event_ids:
            by_name[name].append(row)
    changes = Changes()
    unread = [*unread_ids, *(f"{arrival.feed}/{name}" for name in unread_ids)]
    seen_ids = {row.row_id for name in unread for row in by_name.get(name, ())}
    for parts in versions.values():
        names, old = _stored_as(parts, by_name, arrival.feed)
        seen_ids.update(row.row_id for row in old)
        if any(_is_newer(row, arrival) for row in old):
            changes.outdated += 1
        else:
            _update(changes, _new_rows(table, parts, names, arrival), old, parts[-1][0], arrival)
    if arrival.is_complete:
        for row in stored:
            if row.feed == arrival.feed and row.row_id not in seen_ids and not _is_newer(row, arrival):
                _withdraw(changes, row, arrival)
    unchanged = {row.row_id for row in stored if changes.saved.get(row.row_id) == row}
    changes.saved = {row_id: row for row_id, row in changes.saved.items() if row_id not in unchanged}
    return changes


def _is_newer(row: EventRow, arrival: Arrival) -> bool:
    return arrival.published_s is not None and (row.published_s or 0) > arrival.published_s


def _stored_as(
    parts: list[PlacedEvent], by_name: dict[str, list[EventRow]], feed: str | None
) -> tuple[list[str], list[EventRow]]:
    """Return an event's ids and its stored rows. An id that another feed uses elsewhere gets this feed's name."""
    event, places = parts[-1][0], [place for _, its in parts for place in its]
    names = [name for name in (event.event_id, event.replaces) if name]
    prefixed = [f"{feed}/{name}" for name in names if feed]
    rows = [row for name in names for row in by_name.get(name, ())]
    is_taken = any(row.feed not in (None, feed) for row in rows) and not any(
        row.road == place.road and abs(row.position_km - place.position_km) <= _SAME_PLACE_KM
        for row in rows
        for place in places
    )
    if feed and (is_taken or any(name in by_name for name in prefixed)):
        names, rows = prefixed, [row for name in prefixed for row in by_name.get(name, ())]
    known = [name for row in rows for name in row.event_ids]
    return list(dict.fromkeys([*known, *names])), list({row.row_id: row for row in rows}.values())


def _new_rows(
    table: EventTable, parts: list[PlacedEvent], names: list[str], arrival: Arrival
) -> list[EventRow]:
    """Return an event's rows as if it were new. Of two that overlap on a carriageway, the later in the file wins."""
    candidates = [row for event, places in parts for row in _rows_of(table, event, places, names, arrival)]
    kept: list[tuple[int, EventRow]] = []
    for index, row in sorted(
        enumerate(candidates), key=lambda each: (_carriageway(each[1]), each[1].start_s)
    ):
        if kept and _overlap(kept[-1][1], row):
            kept[-1] = max(kept[-1], (index, row), key=lambda each: each[0])
        else:
            kept.append((index, row))
    rows = [row for _, row in kept]
    varying = [len({row.road for row in rows}) > 1, len({row.direction for row in rows}) > 1]
    varying.append(len({row.start_s for row in rows}) > 1)

    def row_id(row: EventRow) -> str:
        suffixes = (row.road, row.direction, time_in_id(row.start_s))
        return "/".join([names[0], *(text for text, varies in zip(suffixes, varying, strict=True) if varies)])

    return [row._replace(row_id=row_id(row)) for row in rows]


def time_in_id(time_s: int) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y%m%dT%H%M%SZ}"


def _rows_of(
    table: EventTable, event: RoadEvent, places: Sequence[Place], names: list[str], arrival: Arrival
) -> Iterator[EventRow]:
    if event.state == "cancelled" or not (event.lanes if table == "closures" else event.is_unplanned):
        return
    periods = event.periods
    if table == "incidents" and periods:
        periods = (Period(periods[0].start_s, periods[-1].end_s),)
    for start_s, stated_end_s in periods:
        end_s, end_known_s = stated_end_s, event.end_known_s
        if event.state == "ended":
            if start_s > arrival.listed_s:
                continue
            if end_s is None or end_s > arrival.listed_s:
                end_s = end_known_s = arrival.listed_s
        for road, direction, position_km, end_position_km in places:
            row = EventRow(
                *("", names, arrival.feed, arrival.published_s, start_s, end_s),
                *(road, direction, position_km, event.description),
            )
            if table == "incidents":
                yield row
            elif end_s != start_s:
                known_s = min(start_s, arrival.learned_s) if event.announced_s is None else event.announced_s
                yield row._replace(
                    end_position_km=end_position_km,
                    lanes_closed=event.lanes if isinstance(event.lanes, int) else None,
                    all_lanes=event.lanes == "all",
                    announced_s=event.announced_s,
                    known_from_s=known_s,
                    end_known_from_s=min(end_known_s, end_s)
                    if end_s and end_known_s and end_known_s > known_s
                    else None,
                )


def _update(
    changes: Changes, new: list[EventRow], old: list[EventRow], event: RoadEvent, arrival: Arrival
) -> None:
    """Match an event's new rows to its stored ones, by id or else by carriageway and time."""
    left = {row.row_id: row for row in old}
    for row, same_id in [(row, left.pop(row.row_id, None)) for row in new]:
        before = same_id or next((left.pop(key) for key, each in left.items() if _overlap(each, row)), None)
        merged = row if before is None else _merge(before, row, event.state == "ended", arrival)
        changes.saved[merged.row_id] = merged
        changes.listed.append(merged)
        if before is None:
            changes.added_ids.add(row.row_id)
    # A user's own file corrects the record. A live source tells only what is no longer so.
    is_correction = arrival.feed is None and arrival.published_s is None and not event.is_unplanned
    for row in left.values():
        if is_correction or event.state == "cancelled":
            changes.deleted_ids.add(row.row_id)
            changes.withdrawn += 1
        else:
            _withdraw(changes, row, arrival)


def _merge(old: EventRow, new: EventRow, has_ended: bool, arrival: Arrival) -> EventRow:
    """Return the new version of a stored row, which keeps the row's id and what was known of it when."""
    # A version with an id of its own is dated by the edit, and not by the start of the event.
    start_s = min(old.start_s, new.start_s) if len(new.event_ids) > 1 else new.start_s
    end_s = min(old.end_s, new.end_s) if has_ended and old.end_s and new.end_s else new.end_s
    row = new._replace(row_id=old.row_id, feed=new.feed or old.feed, start_s=start_s, end_s=end_s)
    row = row._replace(description=new.description or old.description)
    if old.known_from_s is None or new.known_from_s is None:
        return row
    known_s, end_known_s = min(old.known_from_s, new.known_from_s), old.end_known_from_s
    if end_s != old.end_s:
        end_known_s = None if end_s is None else new.end_known_from_s or min(arrival.learned_s, end_s)
        end_known_s = end_known_s if (end_known_s or 0) > known_s else None
    return row._replace(
        announced_s=new.announced_s or old.announced_s, known_from_s=known_s, end_known_from_s=end_known_s
    )


def _withdraw(changes: Changes, row: EventRow, arrival: Arrival) -> None:
    """End a row that its source no longer lists, or delete it if it had not begun."""
    # A feed whose own time stamp stands still says nothing about when the event went.
    is_stuck = arrival.feed is not None and arrival.published_s == row.published_s
    at_s = arrival.now_s if is_stuck else arrival.listed_s
    if row.start_s >= at_s:
        changes.deleted_ids.add(row.row_id)
        changes.withdrawn += 1
    elif row.end_s is None or row.end_s > at_s:
        changes.saved[row.row_id] = row._replace(
            published_s=arrival.published_s, end_s=at_s, end_known_from_s=at_s
        )
        changes.ended += 1


def _carriageway(row: EventRow) -> tuple[str, str]:
    return row.road, row.direction


def _overlap(one: EventRow, other: EventRow) -> bool:
    first, second = sorted((one, other), key=lambda row: row.start_s)
    is_at_once = first.start_s == second.start_s or first.end_s is None or first.end_s > second.start_s
    return is_at_once and _carriageway(one) == _carriageway(other)
