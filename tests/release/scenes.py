"""For each page of the manual, the files and the store that its reader is taken to have. All is simulated."""

import gzip
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.support.demand import od_rows
from tests.support.tables import detector, readings, times, write_folder, write_table
from tests.support.traffic import noisy_value


def _network(first, stop, zone, ids=("a", "b", "c")):
    detectors = [detector(name, 2 * place) for place, name in enumerate(ids)]
    rows = readings(ids, times(first, stop, zone=zone), speed_kmh=noisy_value, flow=noisy_value)
    return write_folder(Path("my-network"), detectors=detectors, readings=rows)


def _store(roadcast, first, stop, ids=("a", "b", "c")):
    roadcast("run", _network(first, stop, "Europe/Berlin", ids), "--timezone", "Europe/Berlin")


def readme(roadcast):
    """The store stands in for the demo's, which has a test of its own."""
    _store(roadcast, "2025-06-10", "2025-06-12 15:00")
    _network("2024-05-26", "2024-05-31 16:00", "America/Los_Angeles", ("FROM-DETECTOR", "TO-DETECTOR"))


def closures(roadcast):
    roadcast("init", _network("2024-05-02", "2024-05-03", "Europe/Berlin"), "--timezone", "Europe/Berlin")
    roadcast("ingest", "my-network")
    Path("closures.csv").write_text(
        "closure_id,starts_at,ends_at,road,direction,position_km,lanes_closed,description\n"
        "w1,2024-05-03 01:00,2024-05-03 04:00,A 1,northbound,3.2,1,Resurfacing\n"
        "w2,2024-05-03 01:00,2024-05-03 04:00,A1,N,57,all,Bridge works\n"
    )


def demand(_):
    write_table(Path("trips/may.csv"), od_rows("2024-05-01", "2024-05-10 09:00", "America/Chicago"))


def estimation(roadcast):
    roadcast("init", _network("2022-01-10", "2022-01-17", "UTC", ("a", "1205330", "c")), "--timezone", "UTC")
    roadcast("ingest", "my-network")


def operating(_):
    write_table(Path("pairs.csv"), [{"detector_id": "A1-1E-L01", "from_node": 1, "to_node": 2}])


def planning(_):
    """A ring of four zones, with a short cut from node 10 to node 15."""
    ring = [(1, 2), (2, 3), (3, 4), (4, 1), (1, 10), (10, 15), (15, 3)]
    links = [f"{a} {b} 500 5 {10 if max(a, b) < 5 else 4} ;" for pair in ring for a, b in (pair, pair[::-1])]
    head = ["<NUMBER OF ZONES> 4", "<NUMBER OF NODES> 15", "<FIRST THRU NODE> 1", "<NUMBER OF LINKS> 14"]
    Path("city_net.tntp").write_text("\n".join([*head, "<END OF METADATA>", *links]))
    write_table(
        Path("totals.csv"), [{"zone": z, "productions": 600, "attractions": 600} for z in range(1, 5)]
    )
    write_table(Path("counts.csv"), [{"from_node": 1, "to_node": 2, "count": 250}])


def unattended(_):
    """`serve` forecasts from the present, so this history must be recent."""
    today = datetime.now(UTC).date()
    _network(str(today - timedelta(days=3)), str(today - timedelta(days=1)), "America/Los_Angeles")


def formats(_):
    Path("theirs.csv").write_text("Zeit;Stelle;V\n31.05.2024 08:00;a;87,5\n31.05.2024 08:05;a;62,0\n")


def mistakes(roadcast):
    roadcast("init", _network("2024-05-06", "2024-05-09", "Europe/Berlin"), "--timezone", "Europe/Berlin")
    roadcast("ingest", "my-network")
    day = times("2024-05-07", "2024-05-08", zone="Europe/Berlin")
    write_table(Path("tuesday.csv"), readings("abc", day, speed_kmh=lambda *at: noisy_value(*at) / 1.609))


def your_data(_):
    Path("downloads").mkdir()
    roads = {400001: 101, 400002: 101, 400003: 280, 400004: 880}
    stations = "".join(f"{station}\t{road}\tN\t{station % 10}\tML\n" for station, road in roads.items())
    Path("downloads/d04_text_meta_2024_01_01.txt").write_text("ID\tFwy\tDir\tAbs_PM\tType\n" + stations)
    lines = (
        f"{time:%m/%d/%Y %H:%M:%S},{station},4,{road},N,ML,.4,10,100,50,.05,{noisy_value(station, time) / 2}\n"
        for time in times("2024-05-01", "2024-05-03")
        for station, road in roads.items()
    )
    Path("downloads/d04_text_station_5min_2024_05_01.txt.gz").write_bytes(
        gzip.compress("".join(lines).encode())
    )
    _network("2024-05-01", "2024-05-03", "Europe/Berlin")
    later = times("2024-05-03", "2024-05-03 02:00", zone="Europe/Berlin")
    write_table(Path("theirs.csv"), [{"Zeit": time, "Stelle": "a", "V": 80} for time in later])
    write_table(Path("wide.csv"), [{"time": time, "b": 50, "c": 60} for time in later])
