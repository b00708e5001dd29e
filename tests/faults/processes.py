"""Real `roadcast` processes, which a test can trap at a step, signal, and listen to."""

import multiprocessing
import os
import re
import signal
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil

from tests.faults import forking

PATIENCE_S = 90
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["pytest", "tests.faults.preloaded", "tests.faults.feeds"])


def until(condition, explain=lambda: ""):
    """Poll `condition`, and return its first true value. Fail with `explain()` if that takes too long."""
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain\n{explain()}"
        time.sleep(0.02)
    return found


class Process:
    """A running `roadcast` command. `patches` maps dotted names to the values that they get in the process."""

    def __init__(self, *arguments, trap=None, patches=None, environment=None):
        ours, theirs = _FORKS.Pipe(duplex=False)
        given = (list(map(str, arguments)), theirs, os.environ | (environment or {}), patches or {}, trap)
        self._process, self._output = _FORKS.Process(target=forking.run, args=given), bytearray()
        self._process.start()
        theirs.close()
        self.pid = self._process.pid
        self._listener = threading.Thread(target=self._listen, args=(ours,), daemon=True)
        self._listener.start()

    @property
    def output(self):
        return self._output.decode(errors="replace")

    def wait_for_output(self, pattern):
        """Wait until the output matches a pattern, and return the match."""
        return self.until(lambda: re.search(pattern, self.output))

    def until(self, condition):
        """Wait for `condition`, but fail at once if the process ends first."""

        def checked():
            alive = self._listener.is_alive()
            found = condition()
            assert found or alive, f"it has ended\n{self.output}"
            return found

        return until(checked, lambda: self.output)

    def wait_for_trap(self):
        """Wait until the process has stopped itself at its trap."""
        self.until(lambda: self._process.is_alive() and self.os_process.status() == psutil.STATUS_STOPPED)
        return self

    @property
    def os_process(self):
        return psutil.Process(self.pid)

    def resume(self):
        self.send(signal.SIGCONT)
        return self

    def send(self, number):
        if self._process.is_alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def status(self):
        """Wait for the process to end, and return its exit status. A signal counts as minus its number."""
        self._process.join(PATIENCE_S)
        assert self._process.exitcode is not None, f"it does not end\n{self.output}"
        self._listener.join(PATIENCE_S)
        return self._process.exitcode

    def end(self, number=signal.SIGKILL):
        """Send a signal, and return the exit status."""
        self.send(number)
        return self.status()

    def _listen(self, pipe):
        with pipe:
            while data := os.read(pipe.fileno(), 1 << 16):
                self._output += data


@contextmanager
def cluster_of_one_worker(scratch):
    """Yield the address of a new scheduler. Its worker starts with the kernels loaded, unlike a local cluster's."""
    with ExitStack() as stack:

        def start(*arguments):
            process = Process("--home", scratch, *arguments, environment={"TMPDIR": str(scratch)})
            stack.callback(process.end)
            return process

        address = start("scheduler", "--port", 0).wait_for_output(r"listens at (\S+)\n")[1]
        start("worker", "--scheduler", address).wait_for_output("serves")
        yield address
