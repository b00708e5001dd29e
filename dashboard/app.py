"""The HTTP routes."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from fastapi import FastAPI
from fastapi.responses import PlainTextResponse, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from dashboard.metrics import metrics_text
from dashboard.status_text import status_lines
from sections.errors import RoadcastError
from storage.database import Database, scalar
from storage.tables.status import Status, load_status


@dataclass(frozen=True)
class Source:
    """What the routes answer from."""

    database: Database
    stale_min: float
    now: Callable[[], datetime]

    def status(self) -> Status:
        with self.database.snapshot() as connection:
            return load_status(connection, self.now(), self.stale_min)


def create_app(source: Source) -> FastAPI:
    app = FastAPI(title="Roadcast", docs_url=None, redoc_url=None, default_response_class=PlainTextResponse)

    @app.exception_handler(RoadcastError)
    def unavailable(*_: object) -> Response:
        return PlainTextResponse("The database cannot be reached.\n", 503)

    @app.get("/")
    def page() -> str:
        return "".join(f"{line}\n" for line in status_lines(source.status()))

    @app.get("/healthz")
    async def alive() -> str:
        return "ok\n"

    @app.get("/readyz")
    def ready() -> str:
        with source.database.snapshot() as connection:
            scalar(connection, "SELECT count(*) FROM internal.store")
        return "ok\n"

    @app.get("/metrics")
    def metrics() -> Response:
        try:
            status = source.status()
        except RoadcastError:
            status = None
        return Response(metrics_text(status), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app
