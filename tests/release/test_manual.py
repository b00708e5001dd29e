"""What the README and the manual show works as it is written, and prints what they say it prints.

An `sh` block is run. A `console` or `pycon` block is run and its output compared, with `...` for any text.
"""

import doctest
import re
import tomllib
from contextlib import ExitStack

import pytest

from jobs.runtime.settings import load_settings
from tests.faults.processes import cluster_of_one_worker
from tests.release import scenes
from tests.release.surface import ROOT, parsers, setting_defaults
from tests.release.terminal import Terminal, split_commands, split_session
from tests.release.test_layout import PACKAGES
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
ON_A_CLUSTER = {"kubernetes", "runbook"}
"""Their commands need one. tests/helm runs what the chart renders."""
ON_THE_DEMO = {"tutorial", "alerts", "analysts", "dashboard", "operating", "python", "sql", "sql-recipes"}
"""Their examples read the demo's store, which they share and so must not change."""
RUNNABLE = "sh|console|pycon"
MATCHING = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def _blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", TEXTS[page], re.S | re.M)


def _prose(page):
    return re.sub(r"^```.*?^```", "", TEXTS[page], flags=re.S | re.M)


def _check_output(words, shown, printed):
    matches = doctest.OutputChecker().check_output(shown, printed, MATCHING)
    assert matches, f"{' '.join(words)}\nThe manual shows:\n{shown}\nIt printed:\n{printed}"


def _check_python(block, names):
    """Run a `pycon` block. `names` holds the variables of the page's earlier blocks, and gains this one's."""
    session, report = doctest.DocTestParser().get_doctest(block, names, "the manual", None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=MATCHING)
    result = runner.run(session, out=report.append, clear_globs=False)
    assert result.attempted
    assert not result.failed, "".join(report)
    names.update(session.globs)


@pytest.fixture
def terminal(page, request, new_roadcast, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        bucket = None
        if page == "unattended":
            bucket = request.getfixturevalue("s3_bucket")
            monkeypatch.setenv("ROADCAST_STORE_URL", f"{bucket}/roads/history")
            # The shared workers do not know of the S3 server.
            scheduler = stack.enter_context(cluster_of_one_worker(tmp_path))
        terminal = Terminal(new_roadcast, monkeypatch, scheduler, bucket)
        stack.callback(terminal.stop)
        if page in ON_THE_DEMO:
            terminal.use_demo(request.getfixturevalue("demo"))
        yield terminal


@pytest.mark.parametrize("page", [p for p in PAGES if p not in ON_A_CLUSTER and _blocks(p, RUNNABLE)])
def test_examples_run_in_their_order_and_print_what_is_shown(page, terminal, monkeypatch):
    getattr(scenes, page.lower().replace("-", "_"), lambda _: None)(terminal.roadcast)
    names = {}
    for language, block in _blocks(page, RUNNABLE):
        if language == "pycon":
            _check_python(block, names)
        elif language == "console":
            for words, shown in split_session(block):
                _check_output(words, shown, terminal.type(words))
        else:
            for words in split_commands(block):
                if words[:2] == ["roadcast", "restore"]:
                    monkeypatch.delenv("ROADCAST_STORE_URL")
                terminal.type(words)
            if page != "dashboard":  # whose later blocks ask the server that an earlier one started
                terminal.stop()


def test_a_wrong_result_in_the_manual_fails():
    with pytest.raises(AssertionError, match="Expected:"):
        _check_python(">>> 1 + 1\n3\n", {})
    ((words, shown),) = split_session('$ roadcast sql "select\n  1 + 1"\n3\n')
    with pytest.raises(AssertionError, match="The manual shows"):
        _check_output(words, shown, "2\n")


@pytest.mark.parametrize("page", PAGES)
def test_python_is_shown_only_where_its_result_is_checked(page):
    assert not _blocks(page, "python|py")


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_flags_that_are_mentioned_exist(page):
    known = {words: set(parser._option_string_actions) for words, parser in parsers().items()}
    in_pods = re.findall(r" -- (roadcast [^#\n]*)", TEXTS[page])
    for code in [*re.findall(r"`([^`]+)`", _prose(page)), *in_pods]:
        typed = re.match(r"(?:roadcast )?((?:demand |delete )?[a-z][a-z-]*)", code)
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


@pytest.mark.parametrize("page", ["architecture", "contributing", "reading-path"])
def test_code_that_a_maintainers_page_names_exists(page):
    sources = [path for name in [*PACKAGES, "tests"] for path in (ROOT / name).rglob("*.py")]
    words = {word for path in sources for word in re.findall(r"\w+", path.read_text(encoding="utf-8"))}
    for code in re.findall(r"`([\w./]+)`", _prose(page)):
        if code.endswith(".py"):
            assert any(path.match(code) for path in sources), code
        elif "/" not in code and page == "reading-path":  # the others also name tools and arrays
            assert set(filter(None, code.split("."))) <= words, code
