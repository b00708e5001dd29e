"""Keeps the PG* variables, which are meant for the user's other databases, away from this one."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_mutex = threading.Lock()
_hidden: dict[str, str] = {}
_users = 0


@contextmanager
def without_pg_variables() -> Iterator[None]:
    """Hide them until the last thread leaves. A URL cannot override them all: PGSERVICE, PGTZ."""
    global _users
    with _mutex:
        _users += 1
        _hidden.update({name: os.environ.pop(name) for name in list(os.environ) if name.startswith("PG")})
    try:
        yield
    finally:
        with _mutex:
            _users -= 1
            if not _users:
                os.environ.update(_hidden)
                _hidden.clear()
