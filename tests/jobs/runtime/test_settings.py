import pytest

from jobs.runtime.settings import load_settings
from sections.errors import InputError


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("ROADCAST_HOME", str(tmp_path))
    return tmp_path


def test_with_nothing_set_all_is_under_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = load_settings({})
    assert settings.store == str(tmp_path / "roadcast-data" / "zarr")
    assert (settings.database_url, settings.scheduler) == (None, None)


@pytest.mark.parametrize("name", ["database_url", "store_url", "scheduler"])
def test_flag_beats_variable_beats_file(home, monkeypatch, name):
    (home / "roadcast.toml").write_text(f'{name} = "file"')
    monkeypatch.setenv(f"ROADCAST_{name.upper()}", "")
    assert getattr(load_settings({}), name) == "file"
    monkeypatch.setenv(f"ROADCAST_{name.upper()}", "variable")
    assert getattr(load_settings({name: None}), name) == "variable"
    assert getattr(load_settings({name: "flag"}), name) == "flag"


def test_parameters_are_tables_of_the_file(home):
    (home / "roadcast.toml").write_text("[matching]\nneighbours = 5")
    matching = load_settings({}).parameters.matching
    assert (matching.neighbours, matching.global_keep) == (5, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("schedular = 'x'", "Did you mean scheduler"),
        ("[matching]\nneighbors = 5", "Did you mean matching.neighbours"),
        ("[matching]\nneighbours = 'many'", "matching.neighbours: .*integer"),
        ("[matching]\nneighbours = 0", "neighbours must be from 1"),
        ("[partition]\nmax_local_km = 0", "max_local_km"),
        ("matching = 3", "setting matching"),
        ("workers = 0", "workers must be at least 1"),
        ("workers = ", "cannot be read as TOML"),
    ],
)
def test_mistake_in_the_file_is_named(home, text, message):
    (home / "roadcast.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings({})


def test_mistake_in_a_variable_is_not_blamed_on_the_file(home, monkeypatch):
    monkeypatch.setenv("ROADCAST_WORKERS", "few")
    with pytest.raises(InputError, match="ROADCAST_ variable, setting workers"):
        load_settings({})
