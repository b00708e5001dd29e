"""From a folder of real files to a forecast, as a new user runs it, beside merely parsing the files."""

import sys
import tempfile

from benchmarks.measuring import ROADCAST, measure_command, real_data
from jobs.cli.terminal import say_table

PARSE = "import glob, sys, polars; [polars.read_csv(name) for name in glob.glob(sys.argv[1] + '/readings/*')]"


def main():
    folder = real_data("san-jose")
    place = ["--timezone", "America/Los_Angeles", "--country", "US"]
    costs = {"polars parses San Jose": measure_command(sys.executable, "-c", PARSE, folder)}
    with tempfile.TemporaryDirectory() as home:
        at = ["--at", "2017-06-14 16:00", "--method", "mknn"]
        costs["run, San Jose, mknn"] = measure_command(
            ROADCAST, "run", folder, *place, *at, "--home", f"{home}/run"
        )
        costs["demo"] = measure_command(ROADCAST, "demo", "--home", f"{home}/demo")
    parsing = costs["polars parses San Jose"].seconds
    rows = [
        [name, f"{c.seconds:.1f}", f"{c.seconds / parsing:.0f}", f"{c.peak_gb:.2f}"]
        for name, c in costs.items()
    ]
    say_table(["", "seconds", "times parsing", "peak GB"], rows, [False, True, True, True])


if __name__ == "__main__":
    main()
