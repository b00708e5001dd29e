"""How a job reports its progress. By itself that is a line in the log now and then; a terminal draws bars."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_LOG_EVERY_S = 45.0


@dataclass(eq=False)
class Work:
    """A piece of work that is under way. It has no `total` while its length is unknown."""

    label: str
    total: int | None = None
    done: int = 0
    started_s: float = field(default_factory=time.monotonic)

    def report(self, done: int, total: int) -> None:
        self.done, self.total = done, total

    def describe(self, now_s: float) -> str:
        """Say how far the work has come, and how long the rest should take.

        >>> Work("Training", 400, 100, started_s=0).describe(50), Work("Dumping", started_s=0).describe(20)
        ('Training: 25%, about 2 min 30 s left', 'Dumping: 20 s so far')
        """
        spent_s = now_s - self.started_s
        if not self.total or not self.done:
            return f"{self.label}: {_duration(spent_s)} so far"
        left_s = spent_s * max(self.total - self.done, 0) / self.done
        return f"{self.label}: {self.done / self.total:.0%}, about {_duration(left_s)} left"


class Progress:
    """Keeps the work that is under way, on any thread, and logs it if it takes long."""

    def __init__(self) -> None:
        self._open: list[Work] = []
        self._lock, self._idle = threading.Lock(), threading.Event()

    def track(self, items: Iterable[_Item], label: str, total: int) -> Iterator[_Item]:
        """Yield the items, counting each as one of `total` steps."""
        with self.busy(label) as work:
            work.total = total
            for item in items:
                yield item
                work.done += 1

    @contextmanager
    def busy(self, label: str) -> Iterator[Work]:
        """Mark a block as work, which it may report its progress on. The block must print nothing."""
        work = Work(label)
        with self._lock:
            self._open.append(work)
            if len(self._open) == 1:
                self._idle = threading.Event()
                self._start_showing(self._idle)
        try:
            yield work
        finally:
            with self._lock:
                self._open.remove(work)
                if not self._open:
                    self._idle.set()
                    self._stop_showing()

    def current(self) -> list[Work]:
        """Return the work of known length, or without any, the work that began last."""
        under_way = list(self._open)
        return [work for work in under_way if work.total] or under_way[-1:]

    def _start_showing(self, idle: threading.Event) -> None:
        threading.Thread(target=self._log_until, args=(idle,), name="progress", daemon=True).start()

    def _stop_showing(self) -> None:
        """Take down whatever `_start_showing` has put up."""

    def _log_until(self, idle: threading.Event) -> None:
        while not idle.wait(_LOG_EVERY_S):
            for work in self.current():
                self._log(work)

    def _log(self, work: Work) -> None:
        log.info("%s", work.describe(time.monotonic()), extra={"event": "progress"})


def _duration(seconds: float) -> str:
    minutes, rest_s = divmod(round(seconds), 60)
    return f"{minutes} min {rest_s} s" if minutes else f"{rest_s} s"
