"""The page's data on queues and their causes, and on the cycles that it can replay."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic_core import to_json

from dashboard.data_source import DatabaseView
from dashboard.page.stored_readings import PAST_SLOTS
from dashboard.request_parameters import CurrentView, RequestedIssue
from sections.clock import HORIZON_SLOTS
from storage.database.tables.live.alerts import load_alerts_at
from storage.database.tables.live.page_cycles import find_adjacent_cycle, load_cycle_dates
from storage.database.tables.live.page_events import find_alert, load_road_events
from storage.database.tables.published import PublishedCycle, load_bottlenecks, load_issue_times

router = APIRouter()


def window_of(moment: DatabaseView, issue: PublishedCycle) -> tuple[datetime, datetime]:
    """Return the first time and the stop time of what the page shows of a cycle."""
    return moment.clock.time(issue.slot - PAST_SLOTS), moment.clock.time(issue.slot + HORIZON_SLOTS)


@router.get("/queues")
def queues(moment: CurrentView, issue: RequestedIssue) -> Response:
    """Return a cycle's bottlenecks, the alerts that were open after it, and the closures and incidents around it."""
    alerts = load_alerts_at(moment.connection, issue.issued_at)
    fields = {
        "issued_at": issue.issued_at,
        "bottlenecks": load_bottlenecks(moment.connection, issue),
        "alerts": [alert for alert in alerts if alert.cleared_at != issue.issued_at],
        "events": load_road_events(moment.connection, *window_of(moment, issue)),
    }
    return Response(to_json(fields, inf_nan_mode="null"), media_type="application/json")


@router.get("/alert")
def alert(moment: CurrentView, alert_id: Annotated[int, Query(ge=0, lt=2**63)]) -> dict[str, Any]:
    """Return where and when to show an alert. It is null if there is none, as after an old link."""
    return {"alert": find_alert(moment.connection, alert_id)}


@router.get("/cycles")
def cycles(moment: CurrentView, issue: RequestedIssue) -> dict[str, Any]:
    """Return the dates with kept cycles, the cycles of one cycle's date, and that cycle's neighbours."""
    clock, connection = moment.clock, moment.connection
    today = int(clock.day(issue.slot))
    first, stop = map(clock.time, clock.midnight([today, today + 1]).tolist())
    return {
        "issue": issue,
        "dates": [{"date": day, "first": time} for day, time in load_cycle_dates(connection)],
        "times": load_issue_times(connection, first, stop),
        "previous": find_adjacent_cycle(connection, issue.issued_at, "before"),
        "next": find_adjacent_cycle(connection, issue.issued_at, "after"),
    }
