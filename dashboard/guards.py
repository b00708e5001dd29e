"""The checks and limits that a request must pass before its route runs."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from dashboard.request_parameters import CurrentView
from sections.errors import InputError

_BEARER = HTTPBearer(auto_error=False, description="Needed only if the setting api_token is given.")


async def require_token(
    request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
) -> None:
    """Reply 401 if the application has a token and the request does not carry it."""
    token = request.app.state.token
    if token is not None and not (
        given and secrets.compare_digest(given.credentials.encode(), token.encode())
    ):
        raise HTTPException(
            401, "Send the token as `Authorization: Bearer TOKEN`.", {"WWW-Authenticate": "Bearer"}
        )


def limit_concurrency(name: str, max_requests: int) -> Callable[[Request], AsyncIterator[None]]:
    """Return a dependency that lets at most `max_requests` requests of the group `name` run at once.

    The other requests wait without a thread or a connection, which leaves both free for the cycle and the
    probes.
    """

    async def acquire(request: Request) -> AsyncIterator[None]:
        async with request.app.state.semaphores.setdefault(name, asyncio.Semaphore(max_requests)):
            yield

    return acquire


async def require_known_parameters(request: Request) -> None:
    """Refuse unknown or repeated query parameters. A misspelt filter would otherwise be silently ignored."""
    route = request.app.openapi()["paths"][request.url.path]["get"]
    known = {parameter["name"]: str(parameter["schema"]) for parameter in route.get("parameters", ())}
    for name in request.query_params:
        if name not in known:
            raise InputError(
                f'There is no parameter "{name[:100]}". This route takes: {", ".join(known) or "none"}.'
            )
        if len(request.query_params.getlist(name)) > 1 and "array" not in known[name]:
            raise InputError(f'The parameter "{name}" is given more than once. It takes one value.')


def _same_network(moment: CurrentView, network: int | None = None) -> None:
    if network not in (None, moment.network.version):
        raise HTTPException(409, "The network has changed.")


SAME_NETWORK = Depends(_same_network)
"""Replies 409 if the page holds an outdated network. For routes that refer to detectors by their index."""
