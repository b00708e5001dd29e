from queue import Queue

from jobs.cli import terminal


def test_off_a_terminal_only_a_long_wait_is_announced(monkeypatch):
    said = Queue()
    monkeypatch.setattr(terminal, "warn", said.put)
    monkeypatch.setattr(terminal, "is_json_logging", lambda: False)
    with terminal.ProgressBars().busy("Quick"):
        pass

    monkeypatch.setattr(terminal, "_LONG_WAIT_S", 0.01)
    with terminal.ProgressBars().busy("Training"):
        assert said.get(timeout=30) == "Training ..."
    assert said.empty()
