"""What the benchmarks share: the real data's place, and measuring a whole tree of processes."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from jobs.cli.terminal import say_table

ROADCAST = str(Path(sys.executable).with_name("roadcast"))


def real_data(name):
    """Return the folder of a real data set, or exit if it is missing."""
    folder = Path(os.environ.get("ROADCAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")) / name
    if not folder.exists():
        sys.exit(f"There is no {folder}. Set ROADCAST_TEST_DATA to the folder of real data.")
    return folder


@dataclass(frozen=True)
class Cost:
    """The wall time and peak memory of a command."""

    seconds: float
    peak_gb: float
    """The memory of the process and all its descendants together, with shared pages counted once."""


def measure_command(*command, watch_memory=True):
    """Run a command and return its cost. Exit if it fails."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([str(part) for part in command], stdout=subprocess.DEVNULL)
    while watch_memory and process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(map(memory_bytes, [process, *process.children(recursive=True)])))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
            break
    if process.wait():
        sys.exit(f"Failed: {command}")
    return Cost(time.perf_counter() - started, peak / 1e9)


def memory_bytes(process):
    """Return a process's proportional set size, or its resident size where the system has no such figure."""
    memory = process.memory_full_info()
    return getattr(memory, "pss", memory.rss)


def measure_in_a_scratch_folder(measure):
    """Call `measure` with a temporary folder, and print the figures that it returns."""
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(Path(folder))
    rows = [[name, f"{value:,.{0 if value > 1000 else 2}f}"] for name, value in figures.items()]
    say_table(["figure", "value"], rows, [False, True])
