"""The parser: quick help, suggestions for typos, and handlers whose types match their flags."""

import datetime
import subprocess
import sys
from dataclasses import fields
from typing import get_args, get_type_hints

import pytest

from jobs.runtime.settings import Settings
from storage.database.tables.published import ForecastKind
from storage.formats import ReadOptions
from tests.release.surface import ROOT, parsers
from tests.support.commands import call

HANDLED = {words: parser for words, parser in parsers().items() if parser.get_default("handler")}


def test_help_imports_no_heavy_library():
    script = """
import contextlib, io, sys
from jobs.cli.main import main
for command in sys.argv[1:]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main([*command.split()[1:], "--help"])
print(*sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script, *parsers()], cwd=ROOT, capture_output=True, text=True, check=True
    )
    imported = set(done.stdout.split())
    assert "jobs.cli.commands.planning" in imported
    assert not imported & {"numpy", "polars", "sqlalchemy", "pydantic", "dask", "distributed", "rich"}


@pytest.mark.parametrize(
    ("typed", "command", "message"),
    [
        ("init --timzone UTC", "roadcast init", "there is no flag --timzone; did you mean --timezone?"),
        ("init --timzone=UTC", "roadcast init", "there is no flag --timzone; did you mean --timezone?"),
        ("init -timezone UTC", "roadcast init", "there is no flag -timezone; did you mean --timezone?"),
        ("export --ot a.csv", "roadcast export", "there is no flag --ot; did you mean --out?"),
        (
            "demand assign a b --max 9",
            "roadcast demand assign",
            "there is no flag --max; did you mean --max-iterations?",
        ),
        ("--hom here cycle", "roadcast", "there is no flag --hom; did you mean --home?"),
        ("cylce --method mknn", "roadcast", 'there is no command "cylce"; did you mean cycle?'),
        ("--home here stauts", "roadcast", 'there is no command "stauts"; did you mean status?'),
        ("demand forcast", "roadcast demand", 'there is no command "forcast"; did you mean forecast?'),
        ("assign a b", "roadcast", 'there is no command "assign"; did you mean demand assign?'),
        # Nothing is similar, or the mistake is not a typo.
        ("status --xyzzy", "roadcast status", "unrecognized arguments: --xyzzy"),
        ("status now", "roadcast status", "unrecognized arguments: now"),
        ("xyzzy", "roadcast", "argument COMMAND: invalid choice"),
        ("export", "roadcast export", "the following arguments are required: --out"),
        ("cycle --detector -home1", "roadcast cycle", "argument --detector: expected one argument"),
        ("route -- --hom", "roadcast route", "the following arguments are required: TO"),
    ],
)
def test_mistake_gets_its_commands_usage_and_any_suggestion(typed, command, message):
    result = call(*typed.split())
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith(f"usage: {command} [-h]")
    assert result.err.splitlines()[-1].startswith(f"{command}: error: {message}")


@pytest.mark.parametrize("command", HANDLED)
def test_handler_declares_exactly_the_arguments_that_its_flags_give(command):
    """mypy checks a handler against its protocol, but cannot see what argparse puts in the namespace."""
    parser = HANDLED[command]
    handler = parser.get_default("handler")
    protocol = get_type_hints(handler)["arguments"]
    declared = get_type_hints(protocol, localns={"datetime": datetime, "ForecastKind": ForecastKind})
    flags = {action.dest: action for action in parser._actions if action.dest != "help"}
    read_by_name = {field.name for holder in (Settings, ReadOptions) for field in fields(holder)}
    assert flags.keys() - read_by_name <= declared.keys() <= flags.keys()
    for name, kind in declared.items():
        if not flags[name].required and flags[name].default is None:
            assert type(None) in get_args(kind), f"{name} may be None"
