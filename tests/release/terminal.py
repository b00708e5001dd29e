"""Types the manual's lines, as a reader would. Only addresses are changed, to servers of the tests' own."""

import itertools
import os
import re
import shlex
import signal
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.faults.processes import Process
from tests.release.surface import ROOT
from tests.support.commands import call
from tests.support.serving import Site

_READY = {
    "serve": "dashboard is at",
    "dashboard": "dashboard is at",
    "scheduler": "listens",
    "worker": "serves",
}
"""The commands that go on until they are stopped."""


def split_commands(block):
    """Each as its words. A line goes on after a backslash, or within quotes."""
    pending = ""
    for line in block.replace("\\\n", "").splitlines(keepends=True):
        try:
            words, pending = shlex.split(pending + line, comments=True), ""
        except ValueError:
            pending += line
        else:
            yield from filter(None, [words])
    assert not pending


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Terminal:
    def __init__(self, new_roadcast, monkeypatch, scheduler, bucket=None):
        self._new_roadcast, self._patch, self._homes, self._running = new_roadcast, monkeypatch, {}, []
        self._site = None
        self._addresses = {
            r"10\.0\.0\.5:8786": f"127.0.0.1:{(port := _free_port())}",
            r"^10\.0\.0\.5$": f"127.0.0.1 --port {port}",
            r"^/srv/": "srv/",
        } | ({r"^s3://": f"{bucket}/"} if bucket else {})
        monkeypatch.setenv("ROADCAST_PORT", "0")
        monkeypatch.setenv("ROADCAST_SCHEDULER", scheduler)

    def type(self, words):
        program, *arguments = words
        if program == "export":
            self._patch.setenv(*arguments[0].split("="))
        elif program == "make":
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
        elif program == "curl":
            assert self._site.fetch(arguments[0].removeprefix("http://127.0.0.1:8000/"))[0] == 200
        elif program == "roadcast":
            self.roadcast(*(part for word in arguments for part in self._local(word)))
        else:
            assert words == ["source", ".venv/bin/activate"]

    def roadcast(self, *arguments):
        arguments = list(map(str, arguments))
        out = arguments.pop() if arguments[-2:-1] == [">"] and arguments.pop(-2) else None
        self._use_home(arguments)
        if arguments[0] in _READY:
            self._running.append(process := Process(*arguments))
            process.says(_READY[arguments[0]])
            if found := re.search(r"http://127\.0\.0\.1:\d+/", process.output):
                self._site = Site(found[0])
            if arguments[0] == "serve":
                process.says(r"Cycle .* complete")
            return
        result = call(*arguments)
        assert result.status == 0, (arguments, result.err)
        assert result.out
        if out:
            Path(out).write_text(result.out, encoding="utf-8")
        for flag, name in itertools.pairwise(arguments):
            assert flag not in ("--out", "--report") or Path(name).stat().st_size

    def stop(self):
        """As Ctrl-C or a supervisor would. All must end well."""
        with ExitStack() as checks:
            while self._running:
                checks.callback(_stop, self._running.pop(0))

    def _local(self, word):
        for pattern, local in self._addresses.items():
            if re.search(pattern, word):
                return re.sub(pattern, local, word).split()
        assert not re.search(r"://|\d+\.\d+\.\d+\.\d+|^/", word), f"{word} would lead out of the test"
        return [word]

    def _use_home(self, arguments):
        """A database of the tests' server stands in for each home's embedded one, which is slower to start."""
        named = arguments[arguments.index("--home") + 1] if "--home" in arguments else None
        home = named or os.environ.get("ROADCAST_HOME")
        if home not in self._homes:
            self._homes[home] = self._new_roadcast(migrated=False)
        self._patch.setenv("ROADCAST_DATABASE_URL", self._homes[home].database_url)


def _stop(process):
    assert process.end(signal.SIGTERM) == 0, process.output
