"""The Prometheus metrics, and the probes that a supervisor calls. These routes need no token.

The metrics come from the database, so any process can serve them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from sections.errors import InputError, RoadcastError
from storage.database.tables.status import Status

_COUNTERS = {
    "rows_kept": "Rows that were stored.",
    "rows_rejected": "Rows that were rejected; the view ingests has the causes.",
    "files_refused": "Files of which nothing was stored.",
    "chunks_damaged": "Damaged chunks that an ingest set aside.",
}
_REGION_GAUGES = {
    "sections": ("sections", "Global sections."),
    "workers": ("workers", "Workers that the region could use in the last cycle, short of another region's."),
    "sections_failed": ("sections_failed", "Sections without a forecast in the last cycle."),
    "sections_stale": ("sections_stale", "Sections whose readings were stale in the last cycle."),
    "region_cycle_seconds": ("seconds", "The work of the region's busiest worker in the last cycle."),
}
"""For each metric with a `region` label: the field of the region's status, and the help text."""
router = APIRouter(include_in_schema=False, default_response_class=PlainTextResponse)


def metrics_text(status: Status | None) -> bytes:
    """Return the metrics in Prometheus's text format. Pass None if the database cannot be read."""
    return generate_latest(_Collector(status))


@dataclass(frozen=True)
class _Collector:
    status: Status | None

    def collect(self) -> Iterator[Metric]:
        yield _gauge(
            "database_up",
            "The database answers, with a store of this release.",
            {(): self.status is not None},
        )
        if self.status is not None:
            yield from _freshness_metrics(self.status)
            yield from _work_metrics(self.status)
            yield from _feed_metrics(self.status)


def _freshness_metrics(status: Status) -> Iterator[Metric]:
    since_data = "Since the end of the newest stored interval."
    yield _gauge("data_age_seconds", since_data, {(): status.age_s(status.data_until)})
    by_region = {(each.region,): status.age_s(each.data_until) for each in status.regions}
    yield _gauge("region_data_age_seconds", since_data, by_region, "region")
    since_issue = "Since the issue time of the newest cycle that did not fail."
    yield _gauge("forecast_age_seconds", since_issue, {(): status.age_s(status.forecast_at)})
    if status.demand is not None:
        yield _gauge(
            "demand_forecast_stale",
            "The O-D forecast is overdue, or its input was.",
            {(): status.demand_is_stale},
        )
    failing = {(job.job,): job.error is not None for job in status.jobs}
    yield _gauge("job_failing", "The job's last run failed.", failing, "job_name")
    ages = {(job.job,): status.age_s(job.succeeded_at) for job in status.jobs}
    yield _gauge("job_success_age_seconds", "Since the job last succeeded.", ages, "job_name")


def _work_metrics(status: Status) -> Iterator[Metric]:
    last = status.last_cycle
    yield _gauge("cycle_seconds", "How long the last cycle took.", {(): last.seconds if last else None})
    for name, (field, about) in _REGION_GAUGES.items():
        yield _gauge(name, about, {(each.region,): getattr(each, field) for each in status.regions}, "region")
    for name, about in _COUNTERS.items():
        yield CounterMetricFamily(f"roadcast_{name}", about, status.totals[name])
    errors = {(method, str(horizon)): mae for (method, horizon), mae in status.mae_kmh.items()}
    yield _gauge("mae_kmh", "Mean absolute error on the newest scored date.", errors, "method", "horizon_min")


def _feed_metrics(status: Status) -> Iterator[Metric]:
    failing = {(feed.name,): feed.error is not None for feed in status.feeds}
    yield _gauge("feed_failing", "The feed has an error; the view feeds says which.", failing, "feed")
    ages = {(feed.name,): status.age_s(feed.last_success_at) for feed in status.feeds}
    yield _gauge("feed_success_age_seconds", "Since the feed last answered well.", ages, "feed")
    ages = {(feed.name,): status.age_s(feed.data_until) for feed in status.feeds}
    yield _gauge("feed_data_age_seconds", "Since the end of the feed's newest interval.", ages, "feed")


def _gauge(name: str, about: str, values: Mapping[Any, float | None], *labels: str) -> GaugeMetricFamily:
    """Build a gauge from `values`, which are keyed by tuples of label values. A value of None gets no sample."""
    family = GaugeMetricFamily(f"roadcast_{name}", about, labels=labels)
    for key, value in values.items():
        if value is not None:
            family.add_metric(key, float(value))
    return family


@router.api_route("/healthz", methods=["GET", "HEAD"])
async def alive() -> str:
    return "ok\n"


@router.api_route("/readyz", methods=["GET", "HEAD"])
def ready(request: Request) -> Response:
    try:
        with request.app.state.source.moment():
            return PlainTextResponse("ok\n")
    except InputError as error:  # the store is missing, or of another release
        return PlainTextResponse(f"{error}\n", 503)
    except RoadcastError:
        return PlainTextResponse("The database cannot be reached.\n", 503)


@router.get("/metrics")
def metrics(request: Request) -> Response:
    try:
        with request.app.state.source.moment() as moment:
            status = moment.status()
    except RoadcastError:
        status = None
    return Response(metrics_text(status), media_type=CONTENT_TYPE_PLAIN_0_0_4)
