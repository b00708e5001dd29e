"""Running `roadcast` commands from a fork server, and stopping or killing them at a chosen step.

The server loads the modules and kernels once, so that a real process starts in milliseconds.
"""

import multiprocessing
import os
import pkgutil
import re
import signal
import sys
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path

import dask
import psycopg2
import psycopg2.extensions

from jobs.cli.main import main
from sections.compiling import _Compiled

WRITING_A_CHUNK, READING_A_CHUNK = r"rename .*/speed_kmh/\.c\.", r"open .*/speed_kmh/c\."
_WRITING_SQL = re.compile(r"\s*(INSERT|UPDATE|DELETE|COPY|CREATE|ALTER|DROP)")
_FILE_EVENTS = {"open": "open", "os.rename": "rename", "os.remove": "remove", "shutil.rmtree": "remove"}


@dataclass(frozen=True)
class Trap:
    """Makes the process signal itself just before the nth of its steps that matches `pattern`.

    Steps are `open PATH`, `rename PATH`, `remove PATH`, `sql STATEMENT`, and `commit` of a change.
    """

    pattern: str
    signal: int = signal.SIGSTOP
    nth: int = 0
    armed_by: Path | None = None
    """If given, steps count only once this file exists."""

    def set(self):
        """Start watching this process's file operations and SQL."""
        matches, pattern = count(), re.compile(self.pattern, re.DOTALL)

        def step(text):
            is_armed = self.armed_by is None or self.armed_by.exists()
            if is_armed and pattern.match(text) and next(matches) == self.nth:
                signal.raise_signal(self.signal)

        def on_event(event, about):
            if event in _FILE_EVENTS:
                step(f"{_FILE_EVENTS[event]} {about[0]}")

        sys.addaudithook(on_event)
        _watch_sql(step)


def _watch_sql(step):
    """Make every new database connection call `step` before each statement, and before each commit of a change."""

    class Cursor(psycopg2.extensions.cursor):
        def execute(self, sql, values=None):
            self.connection.note(sql)
            return super().execute(sql, values)

        def copy_expert(self, sql, *given, **named):
            self.connection.note(sql)
            return super().copy_expert(sql, *given, **named)

    class Connection(psycopg2.extensions.connection):
        has_written = False

        def note(self, sql):
            text = sql.decode() if isinstance(sql, bytes) else str(sql)
            step(f"sql {text.strip()}")
            self.has_written |= bool(_WRITING_SQL.match(text))

        def commit(self):
            if self.has_written:
                step("commit")
            self.has_written = False
            super().commit()

    connect, factories = psycopg2.connect, {"connection_factory": Connection, "cursor_factory": Cursor}
    psycopg2.connect = lambda *given, **named: connect(*given, **named, **factories)


def run(arguments, output, environment, patches, trap):
    """Run one command in the forked process. `patches` maps dotted names to the values that replace them."""
    os.dup2(output.fileno(), 1)
    os.dup2(output.fileno(), 2)
    # As in a process that a shell starts; otherwise a killed one leaves named semaphores behind.
    multiprocessing.set_start_method("fork", force=True)
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    for target, value in patches.items():
        owner, _, name = target.rpartition(".")
        assert hasattr(pkgutil.resolve_name(owner), name), target
        setattr(pkgutil.resolve_name(owner), name, value)
    if trap is not None:
        trap.set()
    sys.exit(main(arguments))


def preload():
    """Import the commands' modules, and load the kernels that are in numba's cache.

    Nothing is computed, because polars' threads would not survive a fork.
    """
    for name in ("cluster.connecting", "jobs.ingest.inbox", "s3fs", "sqlalchemy.dialects.postgresql"):
        import_module(name)
    modules = [module for name, module in sys.modules.items() if name.startswith(("storage.", "sections."))]
    for kernel in {value for m in modules for value in vars(m).values() if isinstance(value, _Compiled)}:
        cached = getattr(kernel._dispatcher._cache, "_cache_file", None)
        for signature, *_ in cached._load_index() if cached else ():
            kernel._dispatcher.compile(signature)
