"""The HTTP application: the page, its data, the API and the probes, put together."""

import gzip
import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dashboard import api
from dashboard import monitoring as probes
from dashboard.charts import library
from dashboard.compressed import compressed_reply
from dashboard.data_source import NotFoundError, Source
from dashboard.guards import in_turns, require_token
from dashboard.page import demand_view as demand
from dashboard.page import detail_views as places
from dashboard.page import operations_view as operations
from dashboard.page import overview
from dashboard.page.overview import packed_network
from sections.errors import InputError, RoadcastError
from storage.version import FormatError

log = logging.getLogger(__name__)
_STATIC = Path(__file__).parent / "page" / "static"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_STATUS_OF: dict[type[Exception], int] = {NotFoundError: 404, FormatError: 503}
_files = APIRouter(include_in_schema=False)


def create_app(source: Source, token: str | None = None) -> FastAPI:
    """The token guards all that tells of traffic. The empty page, the probes and the metrics are open."""
    about = "Freeway speeds, travel times and bottlenecks, six hours ahead. Read-only."
    app = FastAPI(
        title="Roadcast",
        description=about,
        version=version("roadcast"),
        docs_url=None,
        redoc_url=None,
        lifespan=kept_warm,
    )
    app.state.source, app.state.token, app.state.turns = source, token and token.strip(), {}
    # A store that hangs must not keep the other views waiting.
    of_database, of_store = (
        [Depends(require_token), Depends(in_turns(name, at_once), scope="function")]
        for name, at_once in (("database", 3), ("store", 2))
    )
    app.include_router(_files)
    app.include_router(probes.router)
    app.include_router(api.router, dependencies=of_database)
    for view in (overview, demand, operations):
        app.include_router(view.router, prefix="/page", dependencies=of_database, include_in_schema=False)
    app.include_router(places.router, prefix="/page", dependencies=of_store, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.add_exception_handler(RoadcastError, _problem)
    app.add_exception_handler(RequestValidationError, _problem)
    app.add_middleware(_WithHeaders)
    # FastAPI prepares its routes at their first use, which would otherwise be a visitor's.
    app.openapi()
    return app


@_files.api_route("/", methods=["GET", "HEAD"])
async def page() -> FileResponse:
    return FileResponse(_STATIC / "index.html")


@_files.get("/static/plotly.js")
def chart_library(request: Request) -> Response:
    return compressed_reply(request, _plotly(), "text/javascript")


@cache
def _plotly() -> bytes:
    return gzip.compress(library(), 3, mtime=0)


async def _problem(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        causes = (f"{each['loc'][1]}: {each['msg']}." for each in error.errors()[:5])
        return JSONResponse({"detail": " ".join(causes)}, 422)
    if isinstance(error, InputError):
        return JSONResponse({"detail": str(error)}, _STATUS_OF.get(type(error), 422))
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


# MERGED: Doing beforehand what the first visitor would wait for: 0.6 s at national size.


_EVERY_S = 10


@asynccontextmanager
async def kept_warm(app: FastAPI) -> AsyncIterator[None]:
    """On a thread that can be abandoned, so that a database which hangs delays neither start nor stop."""
    stop = threading.Event()
    thread = threading.Thread(target=_warm, args=(app, stop), name="dashboard warming", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(1)


def _warm(app: FastAPI, stop: threading.Event) -> None:
    """The network may come later, and `init` and `daily` change it."""
    while not stop.is_set():
        with suppress(RoadcastError), app.state.source.moment() as moment:
            packed_network(moment)
        stop.wait(_EVERY_S)
