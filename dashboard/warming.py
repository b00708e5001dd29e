"""Doing beforehand what the first visitor would wait for: 0.6 s at national size."""

import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from fastapi import FastAPI

from dashboard.page.overview import packed_network
from sections.errors import RoadcastError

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
