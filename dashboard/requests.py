"""What the routes share: the token, taking turns, and parameters that mean the same everywhere."""

import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, TypeVar

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import StringConstraints

from dashboard.source import Moment
from sections.errors import InputError
from sections.typed_times import parse_time
from storage.tables.published import Issue

_Item = TypeVar("_Item")
_BEARER = HTTPBearer(auto_error=False, description="Needed only if the setting api_token is given.")

Text = Annotated[str, StringConstraints(max_length=500, pattern=r"^[^\x00]*$")]


async def require_token(
    request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
) -> None:
    token = request.app.state.token
    if token is not None and not (
        given and secrets.compare_digest(given.credentials.encode(), token.encode())
    ):
        raise HTTPException(
            401, "Send the token as `Authorization: Bearer TOKEN`.", {"WWW-Authenticate": "Bearer"}
        )


def in_turns(name: str, at_once: int) -> Callable[[Request], AsyncIterator[None]]:
    """Readers wait without a thread or a connection, which leaves both to the cycle and the probes."""

    async def turn(request: Request) -> AsyncIterator[None]:
        async with request.app.state.turns.setdefault(name, asyncio.Semaphore(at_once)):
            yield

    return turn


async def require_known_parameters(request: Request) -> None:
    """A misspelt filter would otherwise be answered as if there were none."""
    route = request.app.openapi()["paths"][request.url.path]["get"]
    known = {parameter["name"]: str(parameter["schema"]) for parameter in route.get("parameters", ())}
    for name in request.query_params:
        if name not in known:
            raise InputError(
                f'There is no parameter "{name[:100]}". This route takes: {", ".join(known) or "none"}.'
            )
        if len(request.query_params.getlist(name)) > 1 and "array" not in known[name]:
            raise InputError(f'The parameter "{name}" is given more than once. It takes one value.')


def _moment(request: Request) -> Iterator[Moment]:
    with request.app.state.source.moment() as moment:
        yield moment


Now = Annotated[Moment, Depends(_moment, scope="function")]


def time_of(moment: Moment, text: str, name: str, after: datetime | None = None) -> datetime:
    if text == "now":
        return moment.source.now()
    # A plus that was not escaped in the URL arrives as a space.
    return parse_time(
        re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text), name, moment.store.timezone, after
    )


def _issued_at(
    moment: Now,
    issued_at: Annotated[
        Text | None,
        Query(description="ISO 8601; without an offset, in the network's zone. By default the newest cycle."),
    ] = None,
) -> datetime | None:
    return None if issued_at is None or issued_at == "now" else time_of(moment, issued_at, "issued_at")


IssuedAt = Annotated[datetime | None, Depends(_issued_at)]


def _issue(moment: Now, issued_at: IssuedAt) -> Issue:
    return moment.issue(issued_at)


Asked = Annotated[Issue, Depends(_issue)]


@dataclass(frozen=True)
class Page:
    limit: int
    offset: int

    def of(self, items: Sequence[_Item]) -> Sequence[_Item]:
        return items[self.offset : self.offset + self.limit]

    def position(self, items: Sequence[Any]) -> dict[str, Any]:
        stop = self.offset + self.limit
        return {"total": len(items), "next_offset": stop if stop < len(items) else None}


def paging(usual: int, most: int) -> Any:
    async def page(
        limit: Annotated[int, Query(ge=1, le=most)] = usual, offset: Annotated[int, Query(ge=0, le=10**9)] = 0
    ) -> Page:
        return Page(limit, offset)

    return Depends(page)


def _same_network(moment: Now, network: int | None = None) -> None:
    if network not in (None, moment.network.version):
        raise HTTPException(409, "The network has changed.")


SAME_NETWORK = Depends(_same_network)
"""For replies that name detectors by their place in the network that the page holds."""
