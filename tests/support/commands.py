"""Running the command line, and looking at what it stored."""

import io
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg2

from jobs.cli.main import main
from jobs.runtime.settings import load_settings
from jobs.runtime.workspace import Workspace, open_workspace

PROGRAM = [sys.executable, "-c", "import sys; from jobs.cli.main import main; sys.exit(main())"]
_DURATION = r"(?:\d+ min )?\d+ s"
_PROGRESS_LINE = re.compile(rf"^[\w' ,-]+: (?:{_DURATION} so far|\d+%, about {_DURATION} left)\n", re.M)


@dataclass(frozen=True)
class Result:
    """A command's exit status, standard output and standard error."""

    status: int
    out: str
    err: str

    @property
    def warnings(self) -> str:
        """Standard error without the lines of progress, which any job logs on a machine that is slow enough."""
        return _PROGRESS_LINE.sub("", self.err)


def call(*arguments: object) -> Result:
    """Run a command in this process, with exactly these arguments."""
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8") for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = int(stop.code or 0)
    out.seek(0)
    err.seek(0)
    return Result(status, out.read(), err.read())


def spawn(*arguments: object, cwd: Path) -> Result:
    """Run a command in a process of its own."""
    done = subprocess.run([*PROGRAM, *map(str, arguments)], cwd=cwd, capture_output=True, encoding="utf-8")
    return Result(done.returncode, done.stdout, done.stderr)


@dataclass(frozen=True)
class Roadcast:
    """One store. Calling it runs a command: `roadcast("cycle", "--at", "2024-05-31 17:00")`."""

    home: Path
    database_url: str
    scheduler: str

    @property
    def flags(self) -> list[str]:
        return ["--home", str(self.home), "--database-url", self.database_url, "--scheduler", self.scheduler]

    def __call__(self, *arguments: object) -> Result:
        return call(*self.flags, *arguments)

    def ok(self, *arguments: object) -> Result:
        """Run a command that must succeed."""
        result = self(*arguments)
        assert result.status == 0, result.err
        return result

    def refused(self, *arguments: object) -> str:
        """Run a user's mistake, which must exit 2 with one line, and return that line."""
        result = self(*arguments)
        assert result.status == 2, result
        assert len(result.warnings.splitlines()) == 1, result.err
        return result.warnings

    def sql(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        """Run a statement directly on PostgreSQL, with `%s` for each value. The statement may write."""
        with closing(psycopg2.connect(self.database_url)) as connection, connection:
            cursor = connection.cursor()
            cursor.execute(query, values or None)
            return cursor.fetchall() if cursor.description else []

    def column(self, query: str, *values: object) -> list[Any]:
        """Return the values of a query that has one column."""
        return [value for (value,) in self.sql(query, *values)]

    def configure(self, toml: str) -> None:
        """Replace the store's roadcast.toml."""
        self.home.mkdir(parents=True, exist_ok=True)
        (self.home / "roadcast.toml").write_text(toml, encoding="utf-8")

    @contextmanager
    def workspace(self, create: bool = False) -> Iterator[Workspace]:
        with open_workspace(load_settings(vars(self)), create=create) as workspace:
            yield workspace
