"""The HTTP application: the page, its data, the API, the probes and the metrics."""

import gzip
import logging
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dashboard import api
from dashboard.compressed import compressed_reply
from dashboard.metrics import metrics_text
from dashboard.requests import in_turns, require_token
from dashboard.source import NotFoundError, Source
from dashboard.views import demand, overview, places
from sections.errors import InputError, RoadcastError

log = logging.getLogger(__name__)
_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_open = APIRouter(include_in_schema=False, default_response_class=PlainTextResponse)


def create_app(source: Source, token: str | None = None) -> FastAPI:
    """The token guards all that tells of traffic. The empty page, the probes and the metrics are open."""
    about = "Freeway speeds, travel times and bottlenecks, six hours ahead. Read-only."
    app = FastAPI(
        title="Roadcast", description=about, version=version("roadcast"), docs_url=None, redoc_url=None
    )
    app.state.source, app.state.token, app.state.turns = source, token and token.strip(), {}
    # A store that hangs must not keep the other views waiting.
    of_database, of_store = (
        [Depends(require_token), Depends(in_turns(name, at_once), scope="function")]
        for name, at_once in (("database", 3), ("store", 2))
    )
    app.include_router(_open)
    app.include_router(api.router, dependencies=of_database)
    for view in (overview, demand):
        app.include_router(view.router, prefix="/page", dependencies=of_database, include_in_schema=False)
    app.include_router(places.router, prefix="/page", dependencies=of_store, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.add_exception_handler(RoadcastError, _problem)
    app.add_exception_handler(RequestValidationError, _problem)
    app.add_middleware(_WithHeaders)
    return app


@_open.api_route("/", methods=["GET", "HEAD"])
async def page() -> FileResponse:
    return FileResponse(_STATIC / "index.html")


@_open.get("/static/plotly.js")
def chart_library(request: Request) -> Response:
    return compressed_reply(request, _plotly(), "text/javascript")


@_open.api_route("/healthz", methods=["GET", "HEAD"])
async def alive() -> str:
    return "ok\n"


@_open.api_route("/readyz", methods=["GET", "HEAD"])
def ready(request: Request) -> Response:
    try:
        with request.app.state.source.moment():
            return PlainTextResponse("ok\n")
    except NotFoundError as error:
        return PlainTextResponse(f"{error}\n", 503)
    except RoadcastError:
        return PlainTextResponse("The database cannot be reached.\n", 503)


@_open.get("/metrics")
def metrics(request: Request) -> Response:
    try:
        with request.app.state.source.moment() as moment:
            status = moment.status()
    except RoadcastError:
        status = None
    return Response(metrics_text(status), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@cache
def _plotly() -> bytes:
    return gzip.compress(files("plotly").joinpath("package_data/plotly.min.js").read_bytes(), 3, mtime=0)


async def _problem(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        causes = (f"{each['loc'][1]}: {each['msg']}." for each in error.errors()[:5])
        return JSONResponse({"detail": " ".join(causes)}, 422)
    if isinstance(error, InputError):
        return JSONResponse({"detail": str(error)}, 404 if isinstance(error, NotFoundError) else 422)
    # The cause names hosts and users, which are not for every reader.
    log.warning("A request failed: %s", error, extra={"event": "request_failed"})
    return JSONResponse({"detail": "The database or the store cannot be reached."}, 503)


class _WithHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await self._app(scope, receive, sending)
