import os
import tomllib

import pytest

from jobs.runtime.settings import save_settings
from sections.errors import InputError


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_comments_and_other_keys_survive(tmp_path, end):
    text = "# Ours\nworkers = 2\n\n[analog]\n# Few\nneighbours = 4  # for now\ndates = 9\n".replace("\n", end)
    path = tmp_path / "roadcast.toml"
    path.write_bytes(text.encode())
    save_settings(path, "analog", {"neighbours": 12})
    assert path.read_bytes() == text.replace("= 4", "= 12").encode()


@pytest.mark.parametrize(
    "text",
    [
        "analog = {dates = 9}\nworkers = 2",
        "analog.dates = 9\nworkers = 2",
        "\ufeffworkers = 2\n[analog]\ndates = 9",
    ],
)
def test_a_table_may_be_written_in_any_form(tmp_path, text):
    path = tmp_path / "roadcast.toml"
    path.write_text(text, encoding="utf-8")
    save_settings(path, "analog", {"neighbours": 12, "fade_min": 7.5})
    expected = {"workers": 2, "analog": {"dates": 9, "neighbours": 12, "fade_min": 7.5}}
    assert tomllib.loads(path.read_text(encoding="utf-8")) == expected


def test_a_missing_file_is_made(tmp_path):
    path = tmp_path / "home" / "roadcast.toml"
    save_settings(path, "matching", {"neighbours": 5})
    assert path.read_text() == "[matching]\nneighbours = 5\n"


def test_a_linked_private_file_stays_linked_and_private(tmp_path):
    path, kept = tmp_path / "roadcast.toml", tmp_path / "kept.toml"
    kept.touch(0o600)
    path.symlink_to(kept)
    save_settings(path, "matching", {"neighbours": 5})
    assert "neighbours = 5" in kept.read_text()
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path = tmp_path / "roadcast.toml"
    path.write_text("workers = 2\n")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        save_settings(path, "matching", {"neighbours": 5})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["workers = 2\n"]
