"""A sign of life from a command that has long shown nothing, in a step that reports no progress of its own."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jobs.cli.logs import is_json_logging
from jobs.runtime.progress import Work

log = logging.getLogger(__name__)
_QUIET_ON_TERMINAL_S, _QUIET_IN_LOG_S, _TICK_S = 4.0, 50.0, 1.0


class Heartbeat:
    """Says how long the command has run: on a terminal in a line that vanishes, and elsewhere in the log."""

    def __init__(self) -> None:
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._pauses, self._shown, self._quiet_since_s = 0, "", 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Beat until the block ends, or `stop` is called."""
        self._quiet_since_s = time.monotonic()
        threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()
        try:
            yield
        finally:
            self.stop()

    def stop(self) -> None:
        """Stop for good, as a server does: its silence only means that it has nothing to do."""
        with self.paused():
            self._stopped.set()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the terminal to a block that prints, asks or draws. Silence is counted anew from its end."""
        with self._lock:
            self._pauses += 1
            self._show("")
        try:
            yield
        finally:
            with self._lock:
                self._pauses, self._quiet_since_s = self._pauses - 1, time.monotonic()

    def _beat(self) -> None:
        work = Work("Working")
        while not self._stopped.wait(_TICK_S):
            with self._lock:
                now_s = time.monotonic()
                if self._pauses or self._stopped.is_set():
                    continue
                if sys.stderr is not None and sys.stderr.isatty() and not is_json_logging():
                    self._show(
                        work.describe(now_s) if now_s - self._quiet_since_s >= _QUIET_ON_TERMINAL_S else ""
                    )
                elif now_s - self._quiet_since_s >= _QUIET_IN_LOG_S:
                    log.info("%s", work.describe(now_s), extra={"event": "progress"})
                    self._quiet_since_s = now_s

    def _show(self, text: str) -> None:
        """Replace the line. The cursor stays at its start, so that whatever is printed next writes over it."""
        if text != self._shown:
            with suppress(OSError):
                print(text.ljust(len(self._shown)), end="\r", file=sys.stderr, flush=True)
            self._shown = text


heartbeat = Heartbeat()
