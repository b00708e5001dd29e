import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from sqlalchemy import NullPool, create_engine, make_url, text

from sections.errors import InputError, RoadcastError
from storage.database.embedded import embedded_server, privileges
from storage.database.embedded.binaries import binary

REPOSITORY = Path(__file__).parents[3]
NOBODY = 65534
USER = """
import os, sys
from pathlib import Path
from storage.database.embedded import embedded_server

with embedded_server(Path(sys.argv[1])) as url:
    if "fork" in sys.argv and not os.fork():
        sys.stdin.read()
        os._exit(0)
    print(url, flush=True)
    sys.stdin.read()
"""

needs_root = pytest.mark.skipif(os.geteuid() != 0 or sys.platform != "linux", reason="needs root on Linux")


def _sql(url, query):
    with create_engine(url, poolclass=NullPool).begin() as connection:
        result = connection.execute(text(query))
        return result.scalar() if result.returns_rows else None


def _postmaster(folder):
    return psutil.Process(int((folder / "data" / "postmaster.pid").read_text().split()[0]))


def _is_stopped(folder):
    return not (folder / "data" / "postmaster.pid").exists()


def _wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def _url_of(user):
    line = user.stdout.readline()
    assert line, user.stderr.read()
    return make_url(line.strip())


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template") / "postgres"
    with embedded_server(folder) as url:
        _sql(url, "create table roads as select 'A1' as name")
    return folder


@pytest.fixture
def folder(template, tmp_path):
    yield shutil.copytree(template, tmp_path / "postgres")
    shutil.rmtree(tmp_path / "postgres", ignore_errors=True)


@pytest.fixture
def start_user():
    """Starts a process that prints the URL and uses the server until its input closes."""
    users = []

    def start(*arguments, python=sys.executable, **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        command = [python, "-c", USER, *arguments]
        users.append(subprocess.Popen(command, cwd=REPOSITORY, text=True, **pipes, **options))
        return users[-1]

    yield start
    for user in users:
        with user:
            user.kill()


def test_server_is_durable_utf8_and_off_the_network(folder):
    expected = {"fsync": "on", "jit": "off", "server_encoding": "UTF8", "listen_addresses": ""}
    with embedded_server(folder) as url:
        assert {name: _sql(url, f"show {name}") for name in expected} == expected


def test_nested_use_shares_the_server_and_the_last_to_leave_stops_it(folder):
    with embedded_server(folder) as outer:
        with embedded_server(folder) as inner:
            assert inner == outer
        assert _sql(outer, "select name from roads") == "A1"
    assert _is_stopped(folder)
    assert not Path(outer.query["host"]).exists()


def test_threads_coming_and_going_always_find_a_server(folder):
    def visit(_):
        with embedded_server(folder) as url:
            return _sql(url, "select name from roads")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(visit, range(16))) == {"A1"}
    assert _is_stopped(folder)


def test_starter_leaves_without_the_server_or_holding_its_output_open(folder, start_user):
    starter = start_user(folder)
    _url_of(starter)
    with embedded_server(folder) as url:
        assert starter.communicate(timeout=60) == ("", "")
        assert _sql(url, "select name from roads") == "A1"
    assert _is_stopped(folder)


def test_ctrl_c_leaves_the_server_to_the_other_users(folder, start_user):
    starter = start_user(
        folder, start_new_session=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    _url_of(starter)
    with embedded_server(folder) as url:
        os.killpg(starter.pid, signal.SIGINT)
        starter.wait(timeout=60)
        assert _sql(url, "select name from roads") == "A1"


def test_server_stops_when_its_last_user_is_killed_though_a_forked_child_lives(folder, start_user):
    user = start_user(folder, "fork")
    _url_of(user)
    user.kill()
    _wait_for(lambda: _is_stopped(folder))


def test_killed_server_comes_back_at_the_same_url_with_its_commits(folder):
    with embedded_server(folder) as url:
        _sql(url, "update roads set name = 'A2'")
        server = _postmaster(folder)
        server.kill()
        _wait_for(lambda: not server.is_running())
        with embedded_server(folder):
            assert _sql(url, "select name from roads") == "A2"
    assert _is_stopped(folder)


def test_server_stops_though_its_supervisor_was_killed(folder):
    with embedded_server(folder) as url:
        _postmaster(folder).parent().kill()
    assert _is_stopped(folder)
    shutil.rmtree(url.query["host"])


def test_half_made_database_is_completed_once_by_simultaneous_users(tmp_path, start_user):
    folder = tmp_path / "postgres"
    (folder / "data.new").mkdir(parents=True)
    (folder / "data.new" / "PG_VERSION").write_text("16\n")
    users = [start_user(folder) for _ in range(3)]
    (url,) = {_url_of(user) for user in users}
    assert _sql(url, "select 1") == 1


def test_copy_of_a_running_home_is_its_own_server(folder, tmp_path):
    with embedded_server(folder) as original:
        with embedded_server(shutil.copytree(folder, tmp_path / "copy")) as copy:
            _sql(copy, "update roads set name = 'A2'")
        assert _sql(original, "select name from roads") == "A1"


def test_home_moved_while_running_keeps_its_data_and_still_stops(folder, tmp_path):
    with embedded_server(folder) as url:
        moved = folder.rename(tmp_path / "moved")
        _sql(url, "update roads set name = 'A2'")
    assert _is_stopped(moved)
    with embedded_server(moved) as url:
        assert _sql(url, "select name from roads") == "A2"


def test_server_stops_when_its_home_was_deleted(folder):
    with embedded_server(folder) as url:
        shutil.rmtree(folder)
    assert not Path(url.query["host"]).exists()


def test_path_may_be_long_and_hold_any_character(tmp_path):
    depth = 12 if sys.platform == "linux" else 6
    folder = tmp_path.joinpath('it\'s "my" $HOME, 高速\n', *["x" * 100] * depth)
    with embedded_server(folder) as url:
        assert _sql(url, "select '高速'") == "高速"


def test_pg_variables_are_ignored_and_then_restored(folder, monkeypatch):
    variables = {"PGSERVICE": "absent", "PGPORT": "1", "PGDATA": "absent", "PGTZ": "Asia/Taipei"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with embedded_server(folder) as url:
        assert _sql(url, "show timezone") == "UTC"
    assert variables.items() <= os.environ.items()


def test_socket_folder_open_to_others_is_not_used(folder):
    with embedded_server(folder) as url:
        usual = Path(url.query["host"])
    usual.mkdir()
    try:
        usual.chmod(0o777)
        with embedded_server(folder) as url:
            assert Path(url.query["host"]).stat().st_mode & 0o777 == 0o700
            assert not any(usual.iterdir())
    finally:
        usual.rmdir()


def test_no_folder_is_opened_up(folder):
    folder.parent.chmod(0o700)
    with embedded_server(folder):
        assert {path.stat().st_mode & 0o777 for path in (folder.parent, folder)} == {0o700}


@needs_root
def test_another_user_cannot_connect_even_as_nobody(folder):
    with embedded_server(folder) as url:
        command = ["test", "-w", f"{url.query['host']}/.s.PGSQL.5432"]
        assert subprocess.run(command).returncode == 0
        assert subprocess.run(command, user=NOBODY, group=NOBODY, extra_groups=[]).returncode == 1


@needs_root
def test_root_leaves_another_users_database_alone(folder):
    os.chown(folder, NOBODY, -1)
    with pytest.raises(InputError, match="belongs to another user"), embedded_server(folder):
        pass


@needs_root
def test_root_is_told_what_to_do_where_it_cannot_change_user(monkeypatch):
    def forbidden(*_):
        raise PermissionError

    monkeypatch.setattr(privileges, "_libc", forbidden)
    with pytest.raises(RoadcastError, match="ordinary user"):
        privileges.server_identity()


@needs_root
def test_ordinary_user_runs_its_own_server(start_user):
    options = {
        "user": NOBODY,
        "group": NOBODY,
        "extra_groups": [],
        "env": {"PYTHONPATH": os.pathsep.join([str(REPOSITORY), str(binary("postgres").parents[3])])},
    }
    python = _python_for(options)
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        os.chown(home, NOBODY, NOBODY)
        user = start_user(Path(home, "my data"), python=python, **options)
        assert _sql(_url_of(user), "select 1") == 1
        user.communicate(timeout=60)
        assert _is_stopped(Path(home, "my data"))


def _python_for(options):
    for python in (sys.executable, "/usr/bin/python3"):
        with suppress(OSError, subprocess.CalledProcessError):
            command = [python, "-Pc", "import storage.database.embedded.sharing"]
            subprocess.run(command, capture_output=True, check=True, **options)
            return python
    return pytest.skip("this installation is out of an ordinary user's reach")


def test_log_is_bounded(folder):
    noise = "do $$ begin for i in 1..500 loop raise log '%', repeat('x', 10000); end loop; end $$"
    with embedded_server(folder) as url:
        _sql(url, noise)
    assert sum(log.stat().st_size for log in folder.glob("server.log*")) < 2_500_000


def test_failure_to_start_quotes_the_log(folder):
    (folder / "data" / "postgresql.auto.conf").write_text("no_such_setting = 1\n")
    with pytest.raises(RoadcastError, match="no_such_setting"), embedded_server(folder):
        pass


def test_home_that_is_a_file_is_reported(tmp_path):
    (tmp_path / "home").touch()
    with pytest.raises(RoadcastError, match="ROADCAST_HOME"), embedded_server(tmp_path / "home" / "postgres"):
        pass


def test_windows_is_told_to_set_a_database_url(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="ROADCAST_DATABASE_URL"):
        embedded_server(tmp_path)


def test_client_programs_are_found():
    assert b" 16." in subprocess.check_output([binary("pg_dump"), "--version"])
    with pytest.raises(RoadcastError, match="not installed"):
        binary("absent")


def test_folder_of_another_major_version_is_named_and_left_alone(folder):
    (folder / "data" / "PG_VERSION").write_text("18\n")
    with pytest.raises(InputError, match="PostgreSQL 18, and this Roadcast runs 16"), embedded_server(folder):
        pass
    assert not (folder / "server.log.1").exists()


def test_programs_of_another_major_version_make_no_database(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.database.embedded.sharing.major_version", lambda _: 18)
    with pytest.raises(RoadcastError, match="now holds PostgreSQL 18"), embedded_server(tmp_path):
        pass
    assert not (tmp_path / "data").exists()
