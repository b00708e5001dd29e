"""Running one task for each section, so that a failure costs only that section."""

import logging
import math
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar
from uuid import uuid4

from distributed import Client, Future, KilledWorker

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
    return [
        Worker(
            address,
            str(about["name"]),
            frozenset(
                r.removeprefix(REGION_RESOURCE) for r in about["resources"] if r.startswith(REGION_RESOURCE)
            ),
        )
        for address, about in client.scheduler_info(n_workers=-1).get("workers", {}).items()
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
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    waiting = {_submit(client, task, placed[task.section_id]): task for task in tasks}
    lost = []
    try:
        for future in waiting:
            future.add_done_callback(finished.put)
        while waiting:
            try:
                future = finished.get(timeout=min(max(ends - time.monotonic(), 0), _POLL_S))
            except Empty:
                live = live_workers(client) if time.monotonic() < ends else []
                if not any(placed[task.section_id] in live for task in waiting.values()):
                    break
                continue
            task = waiting.pop(future)
            try:
                outcome = _outcome(future)
            except (KilledWorker, TimeoutError):
                lost.append(task)
            else:
                yield task, outcome
    finally:
        for future in waiting:
            future.release()
    return [*lost, *waiting.values()]


def _some_workers(client: Client) -> list[Worker]:
    ends = time.monotonic() + _WAIT_FOR_A_WORKER_S
    while not (workers := live_workers(client)):
        if time.monotonic() > ends:
            raise RoadcastError(
                "The Dask scheduler has no workers. Start one with `roadcast worker --region R`."
            )
        time.sleep(0.2)
    return workers


def _submit(client: Client, task: Task[Any], worker: Worker) -> "Future[Any]":
    # As bytes, the arguments are spared Dask's search for futures and collections within them.
    payload = pickle.dumps(task.run, pickle.HIGHEST_PROTOCOL)
    future: Future[Any] = client.submit(_run, payload, key=f"section-{uuid4().hex}", workers=[worker.address])
    return future


def _run(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)()
    except RoadcastError as error:
        return Failure(str(error))
    except Exception as error:
        log.exception("A section's task failed")
        return Failure(f"{type(error).__name__}: {error}")


def _outcome(future: "Future[Any]") -> Any:
    try:
        # A worker may die with the result in its hands.
        return future.result(timeout=_WAIT_FOR_A_WORKER_S)
    except (KilledWorker, TimeoutError):
        raise
    except Exception as error:  # the scheduler was lost
        return Failure(f"{type(error).__name__}: {error}")
    finally:
        future.release()
