"""Type the manual's commands as a reader would. Only addresses are changed, to the tests' own servers."""

import itertools
import json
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


def split_session(block):
    """Yield each command of a `console` block as its words, with the output that is shown below it."""
    for entry in re.split(r"^\$ ", block, flags=re.M)[1:]:
        typed, lines = "", entry.splitlines(keepends=True)
        while not typed or typed.endswith("\\\n") or typed.count('"') % 2:
            typed += lines.pop(0)
        (words,) = split_commands(typed)
        yield words, "".join(lines)


def split_commands(block):
    """Yield each command of an `sh` block as its words. A line goes on after a backslash, or within quotes."""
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
    """A reader's shell, which knows the few programs that the manual uses."""

    def __init__(self, new_roadcast, monkeypatch, scheduler, bucket=None):
        self._new_roadcast, self._patch, self._homes, self._running = new_roadcast, monkeypatch, {}, []
        self._site = self._demo = None
        self._addresses = {
            r"10\.0\.0\.5:8786": f"127.0.0.1:{(port := _free_port())}",
            r"^10\.0\.0\.5$": f"127.0.0.1 --port {port}",
            r"^/srv/": "srv/",
        } | ({r"^s3://": f"{bucket}/"} if bucket else {})
        monkeypatch.setenv("ROADCAST_PORT", "0")
        monkeypatch.setenv("ROADCAST_SCHEDULER", scheduler)

    def use_demo(self, demo):
        """Make the shared demo store the default home, as if the reader had run `roadcast demo` here."""
        Path("roadcast-data").symlink_to(demo.roadcast.home)
        self._demo, self._homes[None] = demo, demo.roadcast
        self._use_home([])

    def type(self, words):
        """Run one command, and return what it printed."""
        program, *arguments = words
        if program == "export":
            self._patch.setenv(*arguments[0].split("="))
        elif program == "make":
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
        elif program == "curl":
            return self._curl(*arguments)
        elif program == "head":
            lines = Path(arguments[1]).read_text(encoding="utf-8").splitlines(keepends=True)
            return "".join(lines[: int(arguments[0].removeprefix("-"))])
        elif program == "cat":
            return Path(*arguments).read_text(encoding="utf-8")
        elif words == ["roadcast", "demo"]:
            return self._demo.output
        elif program == "roadcast":
            return self.roadcast(*(part for word in arguments for part in self._local(word)))
        else:
            assert words == ["source", ".venv/bin/activate"]
        return ""

    def roadcast(self, *arguments):
        """Run a command that must succeed, and return what it printed. A server is left running."""
        arguments = list(map(str, arguments))
        out = arguments.pop() if arguments[-2:-1] == [">"] and arguments.pop(-2) else None
        self._use_home(arguments)
        if arguments[0] in _READY:
            self._running.append(process := Process(*arguments))
            process.wait_for_output(_READY[arguments[0]])
            if found := re.search(r"http://127\.0\.0\.1:\d+/", process.output):
                self._site = Site(found[0])
            if arguments[0] == "serve":
                process.wait_for_output(r"Cycle .* complete")
            return ""
        result = call(*arguments)
        assert result.status == 0, (arguments, result.err)
        assert result.out
        if out:
            Path(out).write_text(result.out, encoding="utf-8")
        for flag, name in itertools.pairwise(arguments):
            assert flag not in ("--out", "--report") or Path(name).stat().st_size
        return "" if out else result.out

    def stop(self):
        """Stop the running servers as a supervisor would, and check that each exits 0."""
        with ExitStack() as checks:
            while self._running:
                checks.callback(_stop, self._running.pop(0))

    def _curl(self, silent, url, *pipe):
        assert (silent, pipe) == ("-s", ("|", "python", "-m", "json.tool"))
        status, body = self._site.fetch(url.removeprefix("http://127.0.0.1:8000/"))
        assert status == 200, body
        return json.dumps(json.loads(body), indent=4) + "\n"

    def _local(self, word):
        """Return the words to type in place of `word`, so that no address leads out of the test."""
        for pattern, local in self._addresses.items():
            if re.search(pattern, word):
                return re.sub(pattern, local, word).split()
        assert not re.search(r"://|\d+\.\d+\.\d+\.\d+|^/", word), f"{word} would lead out of the test"
        return [word]

    def _use_home(self, arguments):
        """Give each home a database on the tests' server, since an embedded one is slower to start."""
        named = arguments[arguments.index("--home") + 1] if "--home" in arguments else None
        home = named or os.environ.get("ROADCAST_HOME")
        if home not in self._homes:
            self._homes[home] = self._new_roadcast(migrated=False)
        self._patch.setenv("ROADCAST_DATABASE_URL", self._homes[home].database_url)


def _stop(process):
    assert process.end(signal.SIGTERM) == 0, process.output
