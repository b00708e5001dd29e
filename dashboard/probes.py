"""What a supervisor and Prometheus ask. These routes need no token."""

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from dashboard.metrics import metrics_text
from sections.errors import InputError, RoadcastError

router = APIRouter(include_in_schema=False, default_response_class=PlainTextResponse)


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
