"""A whole day through `roadcast follow`, against agencies that are stood in for on loopback.

Taiwan is served from its real readings of May 2024, and Minnesota is simulated, on the day that clocks go back.
Each day has outages and a restart, and Taiwan's has late and revised files. The clock moves in steps of five
seconds. At the end, every stored value is compared with the source, and the last live forecast with that of a
second store, which ingests the same files.
"""

import tempfile
import time
from argparse import ArgumentParser
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import polars as pl

from benchmarks.measuring import real_data
from jobs.cli.terminal import say
from tests.support import following
from tests.support.agencies import Minnesota, MovedClock, Taiwan, seconds
from tests.support.commands import Roadcast
from tests.support.loopback import Response, http_server, loopback_only
from tests.support.servers import Databases, dask_cluster, postgres_server

HOUR_S, DAY_S = 3600, 86_400
ERROR_PAGE = Response(b"<html><title>Maintenance</title></html>")
BUSY = Response(status=503, headers={"Retry-After": "120"})
CUT_OFF = Response([b"2024/05/"], headers={"Content-Length": "999"})


def main():
    parser = ArgumentParser(prog="python -m benchmarks.live.day", description=__doc__)
    parser.add_argument("--agency", action="append", choices=DAYS, help="repeatable (default: both)")
    parser.add_argument("--road", default="N5", help="Taiwan's road (default: N5)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        refused = stack.enter_context(loopback_only())
        databases = Databases(stack.enter_context(postgres_server(Path(scratch, "postgres"))))
        scheduler = stack.enter_context(dask_cluster(1)).scheduler_address
        for name in options.agency or DAYS:
            started = time.perf_counter()
            followed, reference = (
                Roadcast(Path(scratch, name, role), stack.enter_context(databases.fresh()), scheduler)
                for role in ("followed", "reference")
            )
            DAYS[name](followed, reference, Path(scratch, name, "sent"), options)
            cycles = dict(followed.sql("SELECT status, count(*) FROM cycles GROUP BY 1"))
            say(f"  Cycles: {cycles}; {time.perf_counter() - started:.0f} s in all")
        assert not refused


def follow_with_restart(roadcast, agency, down, stop_s, *arguments):
    """Follow an agency until `stop_s`, except during the range of seconds `down`."""
    with http_server(agency) as server:
        command = ["follow", *arguments, "--base-url", server.url, "--method", "pretrained"]
        following.run_until(roadcast, agency.clock, down.start, *command)
        agency.clock.at_s = down.stop
        following.run_until(roadcast, agency.clock, stop_s, *command)


def taiwan(followed, reference, folder, options):
    table = pl.read_parquet(real_data("taiwan") / "readings").drop_nulls(["speed_kmh", "flow"])
    ids = pl.read_csv(real_data("taiwan") / "detectors.csv").filter(road=options.road)["detector_id"]
    table = table.filter(pl.col("detector_id").is_in(ids.implode()), pl.col("speed_kmh").is_between(1, 200))
    times = (
        table["time"] if table["time"].dtype.time_zone else table["time"].dt.replace_time_zone("Asia/Taipei")
    )
    table = table.select(
        "detector_id", pl.col("speed_kmh").cast(pl.Float64).round(1), "flow", at_s=times.dt.epoch("s")
    )
    rows = {
        at_s: part.drop("at_s").rows() for (at_s,), part in table.partition_by("at_s", as_dict=True).items()
    }
    start_s = seconds("2024-05-29 06:00+08")
    gantries = next((real_data("feeds") / "samples" / "taiwan").glob("ETag*")).read_bytes()
    agency = Taiwan(MovedClock(start_s), rows_at=lambda at_s: rows.get(at_s, []), gantry_list=gantries)
    for hour, response in ((3, ERROR_PAGE), (7, BUSY), (15, CUT_OFF)):
        agency.outages[range(start_s + hour * HOUR_S, start_s + hour * HOUR_S + 2400)] = response
    agency.late_s = {start_s + hour * HOUR_S + 900: 600 * (1 + hour % 5) for hour in range(20)}
    agency.provisional_s = {start_s + hour * HOUR_S + 2100: 300 * (1 + hour % 6) for hour in range(9)}
    down = range(start_s + 11 * HOUR_S, start_s + 14 * HOUR_S)
    follow_with_restart(followed, agency, down, start_s + DAY_S + 30, "taiwan", "--road", options.road)
    count = following.assert_holds_taiwan(
        followed, agency, seconds("2024-05-01 00:00+08"), start_s + DAY_S - 1200
    )
    files, _ = following.write_sent_files(agency, folder)
    same = following.assert_same_forecast(followed, reference, folder, files, "--road", options.road)
    pace_s = min(later - earlier for (earlier, _), (later, _) in pairwise(agency.asked))
    say(f"Taiwan: all {count:,} readings of 29 days are stored, and all {same:,} last forecasts are equal")
    say(f"  {len(agency.asked):,} requests, at least {pace_s:.0f} s apart")


def minnesota(followed, reference, folder, _options):
    start_s = seconds("2018-11-03 12:00-05")
    agency = Minnesota(MovedClock(start_s))
    for hour, response in ((3, ERROR_PAGE), (7, BUSY), (18, CUT_OFF)):
        agency.outages[range(start_s + hour * HOUR_S, start_s + hour * HOUR_S + 2400)] = response
    down, stop_s = range(start_s + 9 * HOUR_S, start_s + 10 * HOUR_S), start_s + DAY_S + 30
    follow_with_restart(followed, agency, down, stop_s, "mndot", "--history-days", "3")
    count = following.assert_holds_minnesota(followed, agency, seconds("2018-10-31 00:00-05"), stop_s - 330)
    live, days = following.write_sent_files(agency, folder)
    same = following.assert_same_forecast(followed, reference, folder / "metro_config.xml.gz", [*live, *days])
    say(f"Minnesota: all {count:,} readings are stored, and all {same:,} last forecasts are equal")
    say(f"  {len(agency.asked):,} requests")


DAYS = {"taiwan": taiwan, "mndot": minnesota}

if __name__ == "__main__":
    main()
