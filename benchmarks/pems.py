"""Time `roadcast ingest` on a simulated, gzipped day of a PeMS district, against polars merely parsing it."""

import gzip
import sys
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measuring import ROADCAST, measure_command, measure_in_a_scratch_folder

STATIONS, ROADS, LANES = 3500, 20, 4
PARSE = """
import sys, time, polars
started = time.perf_counter()
polars.read_csv(sys.argv[1], has_header=False, infer_schema_length=10_000)
open(sys.argv[2], "w").write(str(time.perf_counter() - started))
"""


def measure(folder: Path) -> dict:
    """Return times and peak memory. The command's figures include starting Python and the database."""
    stations = station_list()
    (folder / "network").mkdir()
    stations.write_csv(folder / "network" / "d04_text_meta_2024_05_01.txt", separator="\t")
    first = write_day(folder / "d04_text_station_5min_2024_05_13.txt.gz", stations, "05/13/2024", 1)
    day = write_day(folder / "d04_text_station_5min_2024_05_14.txt.gz", stations, "05/14/2024", 288)
    command = ROADCAST, "--home", folder / "home"
    measure_command(*command, "init", folder / "network", watch_memory=False)
    measure_command(*command, "ingest", first, watch_memory=False)  # compiles the kernels
    cost = measure_command(*command, "ingest", day)
    measure_command(sys.executable, "-c", PARSE, day, folder / "seconds", watch_memory=False)
    parsing_s = float((folder / "seconds").read_text())
    return {
        "pems_rows": stations.height * 288,
        "pems_file_mb": day.stat().st_size / 1e6,
        "pems_ingest_s": cost.seconds,
        "pems_parse_s": parsing_s,
        "pems_vs_parse": cost.seconds / parsing_s,
        "pems_peak_gb": cost.peak_gb,
    }


def station_list():
    index = np.arange(STATIONS)
    road, place = index % ROADS, index // ROADS
    return pl.DataFrame(
        {
            "ID": 400_000 + index,
            "Fwy": road + 1,
            "Dir": np.where(place % 2, "N", "S"),
            "Abs_PM": (place * 0.2).round(1),
            "Latitude": (37 + place * 0.0029).round(5),
            "Longitude": (-122 + road * 0.05).round(5),
            "Type": np.array(["ML", "ML", "ML", "OR", "FR"])[place % 5],
            "Lanes": LANES,
        }
    )


def write_day(path, stations, day, intervals):
    random = np.random.default_rng(1)
    with gzip.open(path, "wb", compresslevel=3) as file:
        for interval in range(intervals):
            time = f"{day} {interval // 12:02}:{interval % 12 * 5:02}:00"
            rows = interval_rows(stations, time, np.sin(np.pi * interval / 288) ** 2, random)
            file.write(rows.write_csv(include_header=False).replace(",0.", ",.").encode())
    return path


def interval_rows(stations, time, busy, random):
    """Return one interval's rows, with all 52 fields. One station in five is imputed, as is usual."""
    flows = random.poisson(10 + 120 * busy, (LANES, stations.height))
    speeds = random.normal(68 - 15 * busy, 3, flows.shape).round(1)
    occupancies = (flows / speeds / 25).round(4)
    observed = (pl.col("ID") % 5 > 0).cast(pl.Int32)

    def measures(flow, occupancy, speed):
        return [pl.Series(flow), pl.Series(occupancy), pl.when(Type="ML").then(pl.Series(speed))]

    fields = [
        pl.lit(time),
        pl.col("ID"),
        pl.lit(4),
        pl.col("Fwy"),
        pl.col("Dir"),
        pl.col("Type"),
        pl.lit(0.4),
    ]
    fields += [observed * 10 * LANES, observed * 100]
    fields += measures(flows.sum(0), occupancies.mean(0).round(4), speeds.mean(0).round(1))
    for lane in zip(flows, occupancies, speeds, strict=True):
        fields += [observed * 10, *measures(*lane), observed]
    fields += [*[pl.lit(None, pl.Int32)] * 4, pl.lit(0)] * (8 - LANES)
    return stations.select(field.alias(str(number)) for number, field in enumerate(fields))


if __name__ == "__main__":
    measure_in_a_scratch_folder(measure)
