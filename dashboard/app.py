"""The HTTP application: the page, its data, the API and the probes, put together."""

import gzip
import logging
import threading
import zlib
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

from dashboard import api, monitoring
from dashboard.charts import plotly_script
from dashboard.compressed import compressed_reply
from dashboard.data_source import DataSource, NotFoundError
from dashboard.guards import limit_concurrency, require_token
from dashboard.page import demand_view, detail_views, operations_view, overview, queues_view
from dashboard.page.overview import gzipped_network
from dashboard.page.street_tiles import StreetTiles, content_security_policy
from sections.errors import InputError, RoadcastError
from storage.version import FormatError

log = logging.getLogger(__name__)
_STATIC = Path(__file__).parent / "page" / "static"
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
_STATUS_BY_ERROR: dict[type[Exception], int] = {NotFoundError: 404, FormatError: 503}
_files = APIRouter(include_in_schema=False)
_CACHE_REFRESH_S = 10


def create_app(source: DataSource, token: str | None = None, tiles: StreetTiles | None = None) -> FastAPI:
    """Build the application.

    If `token` is given, every route with traffic data requires it. The empty page, the probes and the metrics
    never do. With `tiles`, the page draws its map on streets.
    """
    about = "Freeway speeds, travel times and bottlenecks, six hours ahead. Read-only."
    app = FastAPI(
        title="Roadcast",
        description=about,
        version=version("roadcast"),
        docs_url=None,
        redoc_url=None,
        lifespan=_keep_cache_warm,
    )
    app.state.source, app.state.token, app.state.semaphores = source, token and token.strip(), {}
    policy = content_security_policy(tiles)
    app.state.tiles, app.state.page_version = tiles, _page_version(app.version, tiles)
    # The limits are separate, so that a store that hangs cannot block the views that need only the database.
    database_guards, store_guards = (
        [Depends(require_token), Depends(limit_concurrency(name, max_requests), scope="function")]
        for name, max_requests in (("database", 3), ("store", 2))
    )
    app.include_router(_files)
    app.include_router(monitoring.router)
    app.include_router(api.router, dependencies=database_guards)
    for view in (overview, queues_view, demand_view, operations_view):
        app.include_router(view.router, prefix="/page", dependencies=database_guards, include_in_schema=False)
    app.include_router(
        detail_views.router, prefix="/page", dependencies=store_guards, include_in_schema=False
    )
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.add_exception_handler(RoadcastError, _error_response)
    app.add_exception_handler(RequestValidationError, _error_response)
    app.add_middleware(_HeadersMiddleware, headers=_HEADERS | {"Content-Security-Policy": policy})
    # FastAPI prepares its routes on first use. Do that now, so that the first visitor does not wait.
    app.openapi()
    return app


def _page_version(release: str, tiles: StreetTiles | None) -> int:
    """Return a checksum of all that a browser keeps until it reloads. An open page reloads when this changes."""
    files = sorted(path for path in _STATIC.rglob("*") if path.is_file())
    return zlib.crc32(b"".join([f"{release} {tiles and vars(tiles)}".encode(), *map(Path.read_bytes, files)]))


@_files.api_route("/", methods=["GET", "HEAD"])
async def page() -> FileResponse:
    return FileResponse(_STATIC / "index.html")


@_files.get("/static/plotly.js")
def chart_library(request: Request) -> Response:
    return compressed_reply(request, _plotly(), "text/javascript")


@cache
def _plotly() -> bytes:
    return gzip.compress(plotly_script(), 3, mtime=0)


async def _error_response(_: Request, error: Exception) -> Response:
    """Turn an error into a JSON reply with the matching HTTP status."""
    if isinstance(error, RequestValidationError):
        causes = (f"{each['loc'][1]}: {each['msg']}." for each in error.errors()[:5])
        return JSONResponse({"detail": " ".join(causes)}, 422)
    if isinstance(error, InputError):
        return JSONResponse({"detail": str(error)}, _STATUS_BY_ERROR.get(type(error), 422))
    # The error names hosts and users, so it goes to the log and not to the client.
    log.warning("A request failed: %s", error, extra={"event": "request_failed"})
    return JSONResponse({"detail": "The database or the store cannot be reached."}, 503)


class _HeadersMiddleware:
    """Middleware that adds the security and caching headers to every response."""

    def __init__(self, app: ASGIApp, headers: dict[str, str]) -> None:
        self._app, self._headers = app, headers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        await self._app(scope, receive, sending)


@asynccontextmanager
async def _keep_cache_warm(app: FastAPI) -> AsyncIterator[None]:
    """Keep the network's drawing cached while the application runs. It takes 0.6 s to build at national size.

    The thread can be abandoned, so a database that hangs delays neither start nor stop.
    """
    stop = threading.Event()
    thread = threading.Thread(target=_refresh_cache, args=(app, stop), name="dashboard warming", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(1)


def _refresh_cache(app: FastAPI, stop: threading.Event) -> None:
    """Refresh the cached drawing until stopped: the network may be loaded later, and `init` and `daily` change
    it.
    """
    while not stop.is_set():
        with suppress(RoadcastError), app.state.source.moment() as moment:
            gzipped_network(moment)
        stop.wait(_CACHE_REFRESH_S)
