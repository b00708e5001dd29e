"""The waits that users feel, beside those of an earlier release. Linux only; all parts take about 40 minutes.

Each release is cloned from this repository and installed by its own `make demo`, and runs its commands on a
terminal. CPU time and memory are those of all of a command's processes, PostgreSQL's included.
"""

import ctypes
import os
import pty
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from select import select

import psutil

from benchmarks.measuring import memory_bytes, real_data
from benchmarks.national import note
from jobs.cli.terminal import say_table

ROOT = Path(__file__).parents[1]
RELEASE_0_1 = "0536c26"
TAIWAN = ("--timezone", "Asia/Taipei", "--country", "TW")
CALIFORNIA = ("--timezone", "America/Los_Angeles", "--country", "US")
BACKTEST, ISSUE_TIMES = ("--from", "2012-06-04", "--to", "2012-06-04", "--every", "10"), 144
_PR_SET_CHILD_SUBREAPER = 36
_POLL_S = 0.25


@dataclass(frozen=True)
class Moment:
    """How far a command had come when it printed some text."""

    clock_s: float
    cpu_s: float
    text: str = ""


@dataclass(frozen=True)
class Recording:
    """All that a command printed, ending with the moment at which it exited."""

    moments: list[Moment]
    peak_gb: float

    @property
    def end(self):
        return self.moments[-1]

    def showing(self, text):
        return [moment for moment in self.moments if text in moment.text]

    @property
    def longest_silence_s(self):
        return max(later - earlier for earlier, later in pairwise([0, *(m.clock_s for m in self.moments)]))


def record(command, folder, environment=None, watch_memory=False):
    """Run a command on a terminal, and exit if it fails. Watching its memory slows it a little."""
    ours, theirs = pty.openpty()
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "PYTHON", "OMP", "OPENBLAS"))
    }
    started_s, cpu_before_s, moments, peak = time.perf_counter(), _descendants_cpu_s(), [], 0

    def mark(text=""):
        moments.append(Moment(time.perf_counter() - started_s, _descendants_cpu_s() - cpu_before_s, text))

    process = subprocess.Popen(
        [str(word) for word in command],
        cwd=folder,
        env=inherited | {"TERM": "xterm", "COLUMNS": "200"} | (environment or {}),
        stdin=subprocess.DEVNULL,
        stdout=theirs,
        stderr=theirs,
    )
    while process.poll() is None:
        if select([ours], [], [], _POLL_S)[0]:
            mark(os.read(ours, 1 << 16).decode(errors="replace"))
        if watch_memory:
            with suppress(psutil.Error):
                peak = max(peak, sum(map(memory_bytes, psutil.Process().children(recursive=True))))
            time.sleep(_POLL_S)
    mark(os.read(ours, 1 << 16).decode(errors="replace") if select([ours], [], [], 0)[0] else "")
    os.close(ours)
    os.close(theirs)
    psutil.wait_procs(psutil.Process().children(), timeout=10)
    if process.returncode:
        sys.exit(f"Failed: {command}\n{''.join(moment.text for moment in moments)[-2000:]}")
    return Recording(moments, peak / 1e9)


def _descendants_cpu_s():
    own = psutil.Process().cpu_times()
    total = own.children_user + own.children_system
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


class Release:
    """One commit, cloned and installed in `folder`. An installation that is already there is kept."""

    def __init__(self, commit, folder):
        self._commit, self.folder, self.checkout = commit, folder, folder / "checkout"
        self.kernels = folder / "kernels"

    def make_demo(self):
        """Clone the commit afresh, and record `make demo` in it."""
        shutil.rmtree(self.checkout, ignore_errors=True)
        subprocess.run(["git", "clone", "--quiet", ROOT, self.checkout], check=True)
        subprocess.run(["git", "checkout", "--quiet", self._commit], cwd=self.checkout, check=True)
        return record(["make", "demo"], self.checkout)

    def install(self):
        """Make sure that the commit is installed as pip would do it, with all its bytecode."""
        if not self.checkout.exists():
            self.make_demo()
        sync = [".tools/bin/uv", "sync", "--quiet", "--locked", "--no-dev", "--compile-bytecode"]
        subprocess.run(sync, cwd=self.checkout, check=True)

    def roadcast(self, home, *arguments, empty_cache=False, watch_memory=False):
        """Record a command on the store called `home`."""
        if empty_cache:
            shutil.rmtree(self.kernels, ignore_errors=True)
        command = [self.checkout / ".venv/bin/roadcast", *arguments, "--home", self.folder / home]
        return record(command, self.folder, {"NUMBA_CACHE_DIR": str(self.kernels)}, watch_memory)

    def load(self, network, *locale):
        """Make a new store of a real network, named after it."""
        shutil.rmtree(self.folder / network, ignore_errors=True)
        self.roadcast(network, "init", real_data(network), *locale)
        self.roadcast(network, "ingest", real_data(network))

    @property
    def installed_gb(self):
        return sum(path.lstat().st_size for path in (self.checkout / ".venv").rglob("*")) / 1e9


def _times(name, end, start=Moment(0, 0), count=1):
    return {
        f"{name}, CPU s": (end.cpu_s - start.cpu_s) / count,
        f"{name}, clock s": (end.clock_s - start.clock_s) / count,
    }


def demo(release):
    """Time `make demo` in a fresh clone. The packages come from uv's cache, so no download is timed."""
    figures = _times("make demo", release.make_demo().end) | {
        "installed by make demo, GB": release.installed_gb
    }
    release.install()
    return figures | {"installed with all bytecode, GB": release.installed_gb}


def first_run(release):
    """Time `run` on Taiwan in a new installation: to its first forecast, and to its end."""
    shutil.rmtree(release.folder / "taiwan", ignore_errors=True)
    run = release.roadcast("taiwan", "run", real_data("taiwan"), *TAIWAN, empty_cache=True)
    figures = _times("run, to the first forecast", run.showing("Forecast issued")[0])
    return (
        figures | _times("run, with training", run.end) | {"run, longest silence, s": run.longest_silence_s}
    )


def cycles(release):
    """Time a cycle in a new process, on the store of `first_run`: without and with the kernel cache.

    Then do so with prebuilt kernels and an empty cache, as in the image. Release 0.1's image had none.
    """
    cycle = ("taiwan", "cycle", "--at", "2024-06-01 00:00")
    figures = _times("cycle, empty cache", cold := release.roadcast(*cycle, empty_cache=True).end)
    figures |= _times("cycle, full cache", release.roadcast(*cycle).end)
    if not (release.checkout / "deploy/prebuild.sh").exists():
        return figures | _times("cycle, as in the image", cold)
    prebuilt = release.checkout / ".venv/share/roadcast/kernels"
    prebuilt.mkdir(parents=True)
    try:
        release.roadcast(*cycle, empty_cache=True)
        shutil.copytree(release.kernels, prebuilt, dirs_exist_ok=True)
        return figures | _times("cycle, as in the image", release.roadcast(*cycle, empty_cache=True).end)
    finally:
        shutil.rmtree(prebuilt)


def backtest(release):
    """Time the replay of `boosted` on METR-LA, from when its progress bar appears until it last shows.

    Training is cut short, which leaves the models their size. The first backtest compiles the kernels of scoring.
    """
    release.load("metr-la", *CALIFORNIA)
    (release.folder / "metr-la/roadcast.toml").write_text("[training]\nexamples = 60000\ndays = 16\n")
    release.roadcast("metr-la", "backtest", *BACKTEST[:4], "--every", "720", "--method", "weekly")
    run = release.roadcast("metr-la", "backtest", *BACKTEST, "--method", "boosted")
    shown = [moment for moment in run.showing("boosted") if "━" in moment.text]
    return _times("backtest, for each issue time", shown[-1], shown[0], ISSUE_TIMES)


def daily_memory(release):
    """Measure the peak memory of the first `daily` on Orange County, which trains."""
    release.load("orange-county", *CALIFORNIA)
    run = release.roadcast("orange-county", "daily", watch_memory=True)
    return {"daily, peak GB": run.peak_gb, "daily, longest silence, s": run.longest_silence_s}


PARTS = {"demo": demo, "run": first_run, "cycles": cycles, "backtest": backtest, "memory": daily_memory}


def main():
    parser = ArgumentParser(prog="python -m benchmarks.waits", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="repeatable (default: all)")
    parser.add_argument("--against", default=RELEASE_0_1, metavar="COMMIT", help="default: release 0.1")
    parser.add_argument(
        "--keep", metavar="FOLDER", help="keep the installations and stores here between runs"
    )
    options = parser.parse_args()
    # A process that outlives its parent, as PostgreSQL's supervisor does, then stays among our descendants.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    with nullcontext(options.keep) if options.keep else tempfile.TemporaryDirectory() as kept:
        folder = Path(kept).absolute()
        folder.mkdir(exist_ok=True)
        folder.chmod(0o755)  # as root, PostgreSQL runs as another user
        releases = Release(options.against, folder / "earlier"), Release("HEAD", folder / "now")
        for part in options.only or PARTS:
            note(f"Part: {part}")
            for release in releases if part != "demo" else ():
                release.install()
            earlier, now = map(PARTS[part], releases)
            rows = [
                [name, f"{old:,.2f}", f"{now[name]:,.2f}", f"{now[name] / old:.2f}"]
                for name, old in earlier.items()
            ]
            say_table(["", options.against, "now", "ratio"], rows, [False, True, True, True])
            sys.stdout.flush()


if __name__ == "__main__":
    main()
