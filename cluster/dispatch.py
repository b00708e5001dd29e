"""Run the sections' tasks on the workers, within a deadline, so that a failure costs only its own section."""

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar
from uuid import uuid4

from distributed import Client, Future, KilledWorker, wait

from cluster.placement import REGION_RESOURCE, SectionLoad, Worker, assign_workers
from sections.errors import RoadcastError
from storage import version

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_TIMEOUT_S = 20
"""How long to wait for a first worker, or for a reply that needs no computing."""
_POLL_S = 0.5
_WORKER_DIED_CAUSE = "its worker died three times while it ran, perhaps for lack of memory"

warnings.filterwarnings("ignore", "Sending large graph")


@dataclass(frozen=True)
class Deadline:
    """The time by which tasks must have ended: `seconds` after `started`, on the monotonic clock."""

    seconds: float
    started: float = field(default_factory=time.monotonic)

    @property
    def remaining_s(self) -> float:
        return max(self.started + self.seconds - time.monotonic(), 0)

    def halved(self) -> Self:
        return replace(self, seconds=self.seconds / 2)


NO_DEADLINE = Deadline(float("inf"))


@dataclass(frozen=True)
class Task(Generic[_Result]):
    """Work to run on the worker that holds a section's history."""

    section_id: str
    run: Callable[[], _Result]
    """Must be picklable: a `functools.partial` of a module's function."""


@dataclass(frozen=True)
class TaskFailure:
    """The outcome of a task that raised, lost its worker or ran out of time."""

    cause: str


def live_workers(client: Client) -> list[Worker]:
    """Return the running workers, or raise RoadcastError if the scheduler does not answer."""
    try:
        if client.status != "running" or client.scheduler is None:
            raise ConnectionError("the connection was lost")
        found = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=_TIMEOUT_S)
    except (OSError, CancelledError) as error:
        raise RoadcastError(f"The Dask scheduler does not answer: {str(error) or 'timed out'}") from error
    return [
        Worker(
            address,
            str(about["name"]),
            frozenset(
                r.removeprefix(REGION_RESOURCE) for r in about["resources"] if r.startswith(REGION_RESOURCE)
            ),
        )
        for address, about in found["workers"].items()
        if about.get("status", "running") == "running"
    ]


def reachable_workers(client: Client) -> list[Worker]:
    """Return the running workers, or an empty list if the scheduler does not answer."""
    try:
        return live_workers(client)
    except RoadcastError:
        return []


def dispatch(
    client: Client,
    loads: Sequence[SectionLoad],
    tasks: Sequence[Task[_Result]],
    deadline: Deadline = NO_DEADLINE,
) -> Iterator[tuple[Task[_Result], _Result | TaskFailure]]:
    """Run the tasks, and yield each with its result or `TaskFailure` as it finishes.

    A task whose worker is lost is tried up to three times. Tasks with a deadline run before those without.
    `loads` must list all the network's sections, so that each section gets the same worker in every job.
    """
    if tasks and deadline == NO_DEADLINE:
        _wait_for_workers(client, deadline)
    attempt = partial(_attempt, client, loads, deadline)
    left = yield from attempt(tasks)
    left = yield from attempt(left)
    # These tasks were lost twice. One of them may be killing the workers, so each now runs alone.
    for task in left:
        if (yield from attempt([task])):
            late = f"not finished within the deadline of {deadline.seconds:g} s"
            yield task, TaskFailure(_WORKER_DIED_CAUSE if deadline.remaining_s else late)


def _attempt(
    client: Client, loads: Sequence[SectionLoad], deadline: Deadline, tasks: Sequence[Task[_Result]]
) -> Generator[tuple[Task[_Result], _Result | TaskFailure], None, list[Task[_Result]]]:
    """Run the tasks once and yield their outcomes. Return the tasks that lost their worker or ran out of time.

    Dask's own retry would ignore regions, and never gives a placed task to a worker that joins later.
    """
    if not tasks or not deadline.remaining_s:
        return list(tasks)
    try:
        placed = assign_workers(loads, _wait_for_workers(client, deadline))
    except RoadcastError as error:
        yield from ((task, TaskFailure(str(error))) for task in tasks)
        return []
    waiting = _submit(client, tasks, placed, urgent=deadline != NO_DEADLINE)
    lost, stream = [], client.scheduler_comm
    try:
        while waiting:
            # Results are fetched together: one at a time, that costs more than a quick method's work.
            with client.as_current(), suppress(TimeoutError, CancelledError):
                wait(list(waiting), timeout=_POLL_S)
            done = {future: waiting.pop(future) for future in list(waiting) if future.done()}
            # Worker by worker: Dask merges fetches that overlap, so a frozen worker would hold up all.
            for worker in {placed[task.section_id] for task in done.values()}:
                own = {future: task for future, task in done.items() if placed[task.section_id] == worker}
                outcomes = _fetch_outcomes(client, list(own))
                lost += [task for future, task in own.items() if future not in outcomes]
                yield from ((own[future], outcome) for future, outcome in outcomes.items())
            if not deadline.remaining_s:
                break
            awaited = {placed[task.section_id] for task in waiting.values()}
            if waiting and not done and awaited.isdisjoint(reachable_workers(client)):
                break
    finally:
        for future in waiting:
            future.release()
    lost += waiting.values()
    if lost and deadline.remaining_s:
        names = ", ".join(sorted({placed[task.section_id].name for task in lost}))
        cause = "the Dask scheduler" if stream is None or stream.closed() else f"worker {names}"
        log.warning("Lost %s; unfinished sections: %d", cause, len(lost), extra={"event": "tasks_lost"})
    return lost


def _wait_for_workers(client: Client, deadline: Deadline) -> list[Worker]:
    """Return at least one worker, waiting a little, since the scheduler or the workers may be restarting."""
    timeout = Deadline(min(_TIMEOUT_S, deadline.remaining_s))
    while timeout.remaining_s and client.status in ("running", "connecting"):
        if workers := reachable_workers(client):
            return workers
        time.sleep(0.2)
    if not (found := live_workers(client)):
        raise RoadcastError("The Dask scheduler has no workers. Start one with `roadcast worker --region R`.")
    return found


def _submit(
    client: Client, tasks: Sequence[Task[_Result]], placed: Mapping[str, Worker], urgent: bool
) -> "dict[Future[Any], Task[_Result]]":
    futures: dict[Future[Any], Task[_Result]] = {}
    for worker in {placed[task.section_id] for task in tasks}:
        own = [task for task in tasks if placed[task.section_id] == worker]
        # As bytes, the arguments are spared Dask's search for futures and collections within them.
        payloads = [pickle.dumps(task.run, pickle.HIGHEST_PROTOCOL) for task in own]
        batch = uuid4().hex
        keys = [(f"section-{batch}", number) for number in range(len(own))]
        submitted = client.map(
            _run,
            payloads,
            [version.FORMAT_VERSION] * len(own),
            key=keys,
            pure=False,  # or Dask hashes every payload
            workers=[worker.address],
            priority=int(urgent),
        )
        futures |= dict(zip(submitted, own, strict=True))
    return futures


def _run(payload: bytes, store_format: int) -> Any:
    """Run a pickled task on a worker, and return its result or a `TaskFailure`.

    A job and its workers may be of different releases, so this function's name and signature must not change.
    """
    if store_format != version.FORMAT_VERSION:
        return TaskFailure(
            f"the store has format {store_format}, and the worker's Roadcast is made for format "
            f"{version.FORMAT_VERSION}. Run the same release everywhere."
        )
    try:
        return pickle.loads(payload)()
    except RoadcastError as error:
        return TaskFailure(str(error))
    except Exception as error:
        log.exception("A section's task failed")
        return TaskFailure(f"{type(error).__name__}: {error}")


def _fetch_outcomes(client: Client, futures: "Sequence[Future[Any]]") -> "dict[Future[Any], Any]":
    """Fetch the outcomes of one worker's finished tasks, leaving out those lost with the worker or scheduler."""
    outcomes = {}
    # A worker may die or freeze before its results are fetched.
    with suppress(OSError, CancelledError, KilledWorker):
        for future in futures:
            error = future.exception(_TIMEOUT_S) if future.status == "error" else None
            if error is not None and not isinstance(error, KilledWorker):
                outcomes[future] = TaskFailure(f"{type(error).__name__}: {error}")
        finished = [future for future in futures if future.status == "finished"]
        gather = partial(client.gather, finished, asynchronous=True)
        outcomes |= zip(finished, client.sync(gather, callback_timeout=_TIMEOUT_S), strict=True)
    for future in futures:
        future.release()
    return outcomes
