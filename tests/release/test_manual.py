"""What the README and the manual show works as it is written."""

import re
import tomllib
from contextlib import ExitStack

import pytest

from jobs.runtime.settings import load_settings
from tests.release import scenes
from tests.release.surface import ROOT, parsers, setting_defaults
from tests.release.terminal import Terminal, split_commands
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401
from tests.support.servers import dask_cluster

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
ON_A_CLUSTER = {"kubernetes", "runbook"}
"""Their commands need one. tests/helm runs what the chart renders."""


def _blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", TEXTS[page], re.S | re.M)


def _prose(page):
    return re.sub(r"^```.*?^```", "", TEXTS[page], flags=re.S | re.M)


@pytest.fixture
def terminal(page, request, new_roadcast, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        bucket = None
        if page == "unattended":
            bucket = request.getfixturevalue("s3_bucket")
            monkeypatch.setenv("ROADCAST_STORE_URL", f"{bucket}/roads/history")
            # The shared workers do not know of the S3 server.
            scheduler = stack.enter_context(dask_cluster(1)).scheduler_address
        terminal = Terminal(new_roadcast, monkeypatch, scheduler, bucket)
        stack.callback(terminal.stop)
        yield terminal


@pytest.mark.parametrize("page", [p for p in PAGES if p not in ON_A_CLUSTER and _blocks(p, "sh|python")])
def test_commands_run_in_their_order(page, terminal, monkeypatch):
    getattr(scenes, page.lower().replace("-", "_"), lambda _: None)(terminal.roadcast)
    for language, block in _blocks(page, "sh|python"):
        if language == "python":
            exec(block, {})
            continue
        for words in split_commands(block):
            if words[:2] == ["roadcast", "restore"]:
                monkeypatch.delenv("ROADCAST_STORE_URL")
            terminal.type(words)
        terminal.stop()


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_flags_that_are_mentioned_exist(page):
    known = {words: set(parser._option_string_actions) for words, parser in parsers().items()}
    in_pods = re.findall(r" -- (roadcast [^#\n]*)", TEXTS[page])
    for code in [*re.findall(r"`([^`]+)`", _prose(page)), *in_pods]:
        typed = re.match(r"(?:roadcast )?((?:demand )?[a-z][a-z-]*)", code)
        command = f"roadcast {typed[1]}" if typed else ""
        assert command in known or not code.startswith("roadcast "), code
        if allowed := known.get(command) or known.get(command.replace(" ", " demand ", 1)):
            allowed = allowed | known.get(command.replace(" ", " demand ", 1), set())
        elif code.startswith("--") and page not in {*ON_A_CLUSTER, "results"}:
            allowed = set().union(*known.values())
        assert not allowed or set(re.findall(r"--[a-z-]+", code)) <= allowed, code


@pytest.mark.parametrize("page", [page for page in PAGES if _blocks(page, "toml")])
def test_settings_are_shown_with_their_defaults(page, tmp_path):
    for _, block in _blocks(page, "toml"):
        assert tomllib.loads(block)
        (tmp_path / "roadcast.toml").write_text(block, encoding="utf-8")
        assert setting_defaults(load_settings({"home": tmp_path})) == setting_defaults() | {"home": tmp_path}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", _prose(page)):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", _prose(target.stem), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_readme_lists_every_page():
    assert set(re.findall(r"\(docs/([\w-]+)\.md\)", TEXTS["README"])) == set(PAGES) - {"README"}
