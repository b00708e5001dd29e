"""Compute the next results on another thread, while the caller works through the last."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def prefetch_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], ahead: int = 1
) -> Iterator[_Result]:
    """Do what `map` does, but up to `ahead` items in advance. The calls run in order, on one other thread.

    >>> list(prefetch_map(abs, [-1, -2, -3]))
    [1, 2, 3]
    """
    with ThreadPoolExecutor(1) as pool:
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
