"""When a DATEX II situation record applies: its overall span, cut to its valid periods and their recurrences."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from xml.etree.ElementTree import Element

from storage.formats.agencies.datex2.xml_records import text_in
from storage.formats.road_events import EventTimes, Period, UnreadableEventError

RECURRING_DAYS = 60
"""For how many days a recurring period is written out, from the day before it was published or began."""
_DAY_S = 86_400
_NEVER_S = 1 << 40
_MOST_RULES = 1000
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKS = tuple(f"{nth}weekofmonth" for nth in ("first", "second", "third", "fourth", "fifth"))
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_Span = tuple[int, int]


def read_periods(record: Element, times: EventTimes, published_s: int | None) -> tuple[Period, ...]:
    """Return the periods in which a record applies, in order and without overlaps."""
    spec = record.find("validity/validityTimeSpecification")
    if spec is None:
        return (times.period(record.findtext("situationRecordCreationTime"), None),)
    start_s, end_s = times.period(spec.findtext("overallStartTime"), spec.findtext("overallEndTime"))
    if text_in(record, "validity/overrunning") == "true" and (end_s or 0) <= (published_s or 0):
        end_s = None
    valid, excepted = spec.findall("validPeriod"), spec.findall("exceptionPeriod")
    if not valid and not excepted:
        return (Period(start_s, end_s),)
    if len(valid) + len(excepted) + len(spec.findall("*/recurringTimePeriodOfDay")) > _MOST_RULES:
        raise UnreadableEventError(f"more than {_MOST_RULES:,} periods", record.get("id"))
    written = times.parse(spec.findtext("overallStartTime"))
    zone = times.zone or (written and written.tzinfo) or UTC
    overall = (start_s, _NEVER_S if end_s is None else end_s)
    from_s = min(published_s or start_s, overall[1]) - _DAY_S

    def spans(periods: list[Element]) -> list[_Span]:
        return _merged([span for each in periods for span in _spans(each, overall, from_s, times, zone)])

    kept = _without(spans(valid) if valid else [overall], spans(excepted))
    return tuple(Period(start, None if end == _NEVER_S else end) for start, end in kept)


def has_unknown_days(record: Element) -> bool:
    """Tell whether a record applies on days that only its publisher's calendar knows, such as school days."""
    return record.find("validity//validPeriod//recurringSpecialDay") is not None


def _spans(period: Element, overall: _Span, from_s: int, times: EventTimes, zone: tzinfo) -> Iterator[_Span]:
    own_start, own_end = (times.parse(period.findtext(tag)) for tag in ("startOfPeriod", "endOfPeriod"))
    start_s = max(overall[0], int(own_start.timestamp())) if own_start else overall[0]
    end_s = overall[1]
    if own_end and (own_end_s := times.optional_s(period.findtext("endOfPeriod"))):
        end_s = min(end_s, own_end_s)
    hours, days = period.findall("recurringTimePeriodOfDay"), period.findall("recurringDayWeekMonthPeriod")
    if start_s >= end_s:
        return
    if not hours and not days:
        if period.tag == "validPeriod" or period.find(".//recurringSpecialDay") is None:
            yield start_s, end_s
        return
    clocks = [(_clock(each, "startTimeOfPeriod"), _clock(each, "endTimeOfPeriod")) for each in hours]
    first_day = datetime.fromtimestamp(min(max(start_s, from_s), 1 << 33), zone).date() - timedelta(1)
    for day in (first_day + timedelta(count) for count in range(RECURRING_DAYS + 1)):
        if days and not any(_applies(rule, day) for rule in days):
            continue
        for opens, closes in clocks or [(time(), time())]:
            first_s, last_s = _at_s(day, opens, zone), _at_s(day, closes, zone)
            last_s = last_s if last_s > first_s else _at_s(day + timedelta(1), closes, zone)
            if max(first_s, start_s) < min(last_s, end_s):
                yield max(first_s, start_s), min(last_s, end_s)


def _clock(hours: Element, tag: str) -> time:
    text = text_in(hours, tag)
    try:
        return time.fromisoformat("00" + text[2:] if text.startswith("24:00") else text)
    except ValueError:
        raise UnreadableEventError("unreadable time of day", text) from None


def _at_s(day: date, clock: time, zone: tzinfo) -> int:
    return int(datetime.combine(day, clock, clock.tzinfo or zone).timestamp())


def _applies(rule: Element, day: date) -> bool:
    names = {
        "applicableDay": _DAYS[day.weekday()],
        "applicableWeek": _WEEKS[(day.day - 1) // 7],
        "applicableMonth": _MONTHS[day.month - 1],
    }
    listed = {tag: [(each.text or "").strip().lower() for each in rule.iter(tag)] for tag in names}
    return all(name in listed[tag] for tag, name in names.items() if listed[tag])


def _merged(spans: list[_Span]) -> list[_Span]:
    merged: list[_Span] = []
    for start_s, end_s in sorted(spans):
        if merged and start_s <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end_s, merged[-1][1])
        else:
            merged.append((start_s, end_s))
    return merged


def _without(spans: list[_Span], holes: list[_Span]) -> Iterator[_Span]:
    """Yield what is left of the spans outside the holes. Both lists are sorted, and free of overlaps."""
    index = 0
    for start_s, end_s in spans:
        from_s = start_s
        while index < len(holes) and holes[index][0] < end_s:
            if holes[index][0] > from_s:
                yield from_s, holes[index][0]
            from_s = max(from_s, holes[index][1])
            if from_s > end_s:
                break
            index += 1
        if from_s < end_s:
            yield from_s, end_s
