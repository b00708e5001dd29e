"""Running one task for each section, so that a failure costs only that section."""

import logging
import math
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar
from uuid import uuid4

from distributed import Client, Future, KilledWorker, wait

from cluster.placement import REGION_RESOURCE, Load, Worker, place
from sections.errors import RoadcastError

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_WAIT_FOR_A_WORKER_S = 20
_POLL_S = 0.5
_LOST = "its worker died three times while it ran, perhaps for lack of memory"


@dataclass(frozen=True)
class Task(Generic[_Result]):
    section_id: str
    run: Callable[[], _Result]
    """Must be picklable: a `functools.partial` of a module's function."""


@dataclass(frozen=True)
class Failure:
    cause: str


def live_workers(client: Client) -> list[Worker]:
    about_all = client.scheduler_info(n_workers=-1) if client.status == "running" else None
    if about_all is None:
        raise RoadcastError("The Dask scheduler does not answer.")
    return [
        Worker(
            address,
            str(about["name"]),
            frozenset(
                r.removeprefix(REGION_RESOURCE) for r in about["resources"] if r.startswith(REGION_RESOURCE)
            ),
        )
        for address, about in about_all.get("workers", {}).items()
        if about.get("status", "running") == "running"
    ]


def dispatch(
    client: Client, loads: Sequence[Load], tasks: Sequence[Task[_Result]], deadline_s: float | None = None
) -> Iterator[tuple[Task[_Result], _Result | Failure]]:
    """Each task with its outcome, as they finish.

    `loads` are all the network's sections, so that each has the same worker in every job.
    """
    if not tasks:
        return
    _some_workers(client)
    ends = math.inf if deadline_s is None else time.monotonic() + deadline_s
    attempt = partial(_attempt, client, loads, ends)
    left = yield from attempt(tasks)
    left = yield from attempt(left)
    # Lost twice: one of them may be what kills the workers, so now each runs alone.
    for task in left:
        if (yield from attempt([task])):
            late = time.monotonic() >= ends
            yield task, Failure(f"not finished within the deadline of {deadline_s:g} s" if late else _LOST)


def _attempt(
    client: Client, loads: Sequence[Load], ends: float, tasks: Sequence[Task[_Result]]
) -> Generator[tuple[Task[_Result], _Result | Failure], None, list[Task[_Result]]]:
    """Returns the tasks that lost their worker or ran out of time.

    Dask's own retry would ignore regions, and never gives a placed task to a worker that joins later.
    """
    if not tasks or time.monotonic() >= ends:
        return list(tasks)
    try:
        placed = place(loads, _some_workers(client))
    except RoadcastError as error:
        yield from ((task, Failure(str(error))) for task in tasks)
        return []
    waiting = _submit(client, tasks, placed)
    lost = []
    try:
        while waiting:
            # Results are fetched together: one at a time, that costs more than a quick method's work.
            with client.as_current(), suppress(TimeoutError, CancelledError):
                wait(list(waiting), timeout=min(max(ends - time.monotonic(), _POLL_S / 10), _POLL_S))
            done = {future: waiting.pop(future) for future in list(waiting) if future.done()}
            for worker in {placed[task.section_id] for task in done.values()}:
                own = {future: task for future, task in done.items() if placed[task.section_id] == worker}
                outcomes = _outcomes(client, list(own))
                lost += [task for future, task in own.items() if future not in outcomes]
                yield from ((own[future], outcome) for future, outcome in outcomes.items())
            if time.monotonic() >= ends:
                break
            if waiting and not done and not {placed[t.section_id] for t in waiting.values()} & _live(client):
                break
    finally:
        for future in waiting:
            future.release()
    return [*lost, *waiting.values()]


def _live(client: Client) -> set[Worker]:
    try:
        return set(live_workers(client))
    except RoadcastError:
        return set()


def _some_workers(client: Client) -> list[Worker]:
    ends = time.monotonic() + _WAIT_FOR_A_WORKER_S
    while not (workers := live_workers(client)):
        if time.monotonic() > ends:
            raise RoadcastError(
                "The Dask scheduler has no workers. Start one with `roadcast worker --region R`."
            )
        time.sleep(0.2)
    return workers


def _submit(
    client: Client, tasks: Sequence[Task[_Result]], placed: Mapping[str, Worker]
) -> "dict[Future[Any], Task[_Result]]":
    futures: dict[Future[Any], Task[_Result]] = {}
    for worker in {placed[task.section_id] for task in tasks}:
        own = [task for task in tasks if placed[task.section_id] == worker]
        # As bytes, the arguments are spared Dask's search for futures and collections within them.
        payloads = [pickle.dumps(task.run, pickle.HIGHEST_PROTOCOL) for task in own]
        keys = [f"section-{uuid4().hex}" for _ in own]
        futures |= dict(zip(client.map(_run, payloads, key=keys, workers=[worker.address]), own, strict=True))
    return futures


def _run(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)()
    except RoadcastError as error:
        return Failure(str(error))
    except Exception as error:
        log.exception("A section's task failed")
        return Failure(f"{type(error).__name__}: {error}")


def _outcomes(client: Client, futures: "Sequence[Future[Any]]") -> "dict[Future[Any], Any]":
    """Of one worker's tasks that have ended. Left out are those lost with the worker or the scheduler."""
    outcomes = {}
    # A worker may die, or freeze, with the results in its hands.
    with suppress(OSError, CancelledError, KilledWorker):
        for future in futures:
            error = future.exception(_WAIT_FOR_A_WORKER_S) if future.status == "error" else None
            if error is not None and not isinstance(error, KilledWorker):
                outcomes[future] = Failure(f"{type(error).__name__}: {error}")
        finished = [future for future in futures if future.status == "finished"]
        gather = partial(client.gather, finished, asynchronous=True)
        outcomes |= zip(finished, client.sync(gather, callback_timeout=_WAIT_FOR_A_WORKER_S), strict=True)
    for future in futures:
        future.release()
    return outcomes
