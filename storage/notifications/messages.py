"""What a notification says: the webhook's JSON, which also holds the words that chat and e-mail get."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from sections.network.elements import Detector
from sections.network.place_names import place_name
from storage.database.tables.live.alerts import TrafficAlert
from storage.database.tables.live.notifications import Kind

_LONGEST_PLACE, _LONGEST_CAUSE = 120, 300
"""These keep a message within the 1,000 characters that Apprise allows for Teams."""
_TITLES: dict[Kind, str] = {
    "raised": "Unusual queue",
    "worsened": "Queue much worse",
    "cleared": "Queue cleared",
    "joined": "Queues merged",
}


@dataclass(frozen=True)
class AlertEvent:
    """Something that happened to an alert, as the cycle of `issued_at` saw it."""

    kind: Kind
    alert: TrafficAlert
    issued_at: datetime
    told_delay_min: float | None = None
    """The extra delay in the destination's last message of this alert."""
    older: TrafficAlert | None = None
    """The alert that this one ran into, if it is known."""


def message_body(event: AlertEvent, timezone: str, page_url: str) -> str:
    """Return an event as Standard Webhooks lays it out. The names in `data` are those of `traffic_alerts`."""
    alert, zone = event.alert, ZoneInfo(timezone)

    def local(time: datetime | None) -> str | None:
        return None if time is None else time.astimezone(zone).isoformat()

    data = {
        "alert_id": alert.alert_id,
        "detector_id": alert.detector_id,
        "road": alert.road,
        "direction": alert.direction,
        "position_km": round(alert.position_km, 3),
        "raised_at": local(alert.raised_at),
        "cleared_at": local(alert.cleared_at),
        "joined_alert_id": alert.joined_alert_id,
        "extra_delay_min": round(alert.worst_extra_delay_min, 1),
        "latest_extra_delay_min": round(alert.extra_delay_min, 1),
        "queue_km": round(alert.queue_km, 2),
        "speed_kmh": round(alert.speed_kmh, 1),
        "usual_speed_kmh": round(alert.usual_speed_kmh, 1),
        "expected_end_at": local(None if alert.cleared_at else alert.expected_end_at),
        "cause": alert.cause,
        "title": f"{_TITLES[event.kind]}: {_place(alert)}",
        "text": "\n".join(_sentences(event, zone)),
        "url": alert_link(page_url, alert.alert_id),
    }
    body = {
        "type": f"alert.{event.kind}",
        "timestamp": local(alert.cleared_at or event.issued_at),
        "data": data,
    }
    # JSON has no NaN, so a number that is not known becomes null.
    return json.dumps(json.loads(json.dumps(body), parse_constant=lambda _: None), separators=(",", ":"))


def alert_link(page_url: str, alert_id: int) -> str:
    """Return the address at which the page shows an alert."""
    parts = urlsplit(page_url)
    return parts._replace(query=f"{parts.query}&alert={alert_id}".removeprefix("&")).geturl()


def _sentences(event: AlertEvent, zone: ZoneInfo) -> Iterator[str]:
    alert = event.alert

    def clock(time: datetime) -> str:
        """Name a time, with its weekday unless it is on the cycle's own date."""
        local = time.astimezone(zone)
        is_today = local.date() == event.issued_at.astimezone(zone).date()
        return f"{local:%H:%M %Z}" if is_today else f"{local:%a %H:%M %Z}"

    if alert.cleared_at is None:
        before = "" if event.told_delay_min is None else f", up from {event.told_delay_min:.0f}"
        yield f"At {clock(event.issued_at)} the delay is {alert.extra_delay_min:.0f} min more than usual{before}."
        yield (
            f"The queue is {alert.queue_km:.1f} km long and moves at {alert.speed_kmh:.0f} km/h, "
            f"where {alert.usual_speed_kmh:.0f} km/h is usual."
        )
        if alert.expected_end_at is None:
            yield "It is not expected to clear within the six hours of the forecast."
        elif alert.expected_end_at <= event.issued_at:
            yield "It is expected to clear soon."
        else:
            left = _duration(alert.expected_end_at - event.issued_at)
            yield f"It should last about {left} more, until {clock(alert.expected_end_at)}."
    else:
        if alert.joined_alert_id is None:
            lasted = _duration(alert.cleared_at - alert.raised_at)
            yield f"The alert cleared at {clock(alert.cleared_at)}, after {lasted}."
        else:
            where = "" if event.older is None else f" at {_place(event.older)}"
            yield (
                f"The queue has not cleared. At {clock(alert.cleared_at)} it ran into an older queue{where}, "
                f"and goes on as alert {alert.joined_alert_id}."
            )
        yield f"At its worst the delay was {alert.worst_extra_delay_min:.0f} min more than usual."
    if alert.cause:
        yield f"Known cause: {_one_line(alert.cause, _LONGEST_CAUSE)}"


def _place(alert: TrafficAlert) -> str:
    head = Detector(
        alert.detector_id, "loop", alert.road, alert.direction, alert.position_km, True, name=alert.name
    )
    return _one_line(place_name(head), _LONGEST_PLACE)


def _duration(span: timedelta) -> str:
    hours, minutes = divmod(round(span.total_seconds() / 60), 60)
    return f"{hours} h {minutes} min".removeprefix("0 h ").removesuffix(" 0 min")


def _one_line(text: str, most: int) -> str:
    """Shorten an agency's text, and blank the line breaks and control characters that could forge a line."""
    line = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    return line if len(line) <= most else f"{line[: most - 1]}…"
