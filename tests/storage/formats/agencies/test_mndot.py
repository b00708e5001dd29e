import csv
import gzip
import io
import json
import math
import random
import re
import tarfile
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.clock import Clock
from sections.errors import InputError
from storage.formats import InputFile, ReadOptions, ReadReport, identify, read_network, read_readings
from storage.formats.agencies.mndot.config import lane_detectors
from storage.formats.agencies.mndot.lanes import estimate_speeds_mph
from storage.formats.tables.resampling import Resampler
from tests.support.commands import call

KM_PER_MILE = 1.609344
STAMP = "Mon Jan 05 08:00:30 CST 2026"
TWO_LANES = "<detector name='1'/><detector name='2' field='26.4'/><detector name='3' category='A'/>"


def node(station="", lon=-93.0, lat=45.0, more="", detectors=None):
    detectors = f"<detector name='d{station}'/>" if detectors is None else detectors
    return f"<r_node station_id='{station}' lon='{lon}' lat='{lat}' {more}>{detectors}</r_node>"


def corridor(*nodes, route="I-94", direction="EB"):
    return f"<corridor route='{route}' dir='{direction}'>{''.join(nodes)}</corridor>"


def config(*corridors, stamp=STAMP):
    return f"<tms_config time_stamp='{stamp}'>{''.join(corridors)}</tms_config>"


def one_station(lanes=3, stamp=STAMP):
    return config(corridor(node("S1", more=f"lanes='{lanes}'", detectors=TWO_LANES)), stamp=stamp)


def live(*samples, stamp=STAMP):
    inner = "".join(f"<sample {sample}/>" for sample in samples)
    return f"<traffic_sample time_stamp='{stamp}' period='30'>{inner}</traffic_sample>"


STATION_SAMPLE = live("sensor='S1' flow='1200' speed='50' occ='10'")


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def bundle(folder, replies, name="mayfly_20260105.tar"):
    with tarfile.open(folder / name, "w:gz" if name.endswith(".gz") else "w") as archive:
        for member, values in replies.items():
            content = values if isinstance(values, bytes) else json.dumps(values).encode()
            info = tarfile.TarInfo(member if "/" in member else f"{name[7:15]}/{member}.json")
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return folder / name


def read(path, detectors=None, **options):
    report = ReadReport()
    source = identify(InputFile(str(path)), ReadOptions(**options))
    return pl.concat(read_readings(source, detectors, report)), " ".join(report.notes)


def detectors_in(folder, text, **options):
    write(folder / "metro_config.xml", text)
    found = read_network(str(folder), ReadOptions(**options))
    return {d.detector_id: d for d in found.network.detectors}


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "feed/metro_config.xml", one_station()).parent


@pytest.fixture
def samples(real_data):
    return real_data / "feeds/samples/mndot"


def parsed(samples, prefix):
    return ElementTree.fromstring(gzip.decompress(next(samples.glob(f"{prefix}*")).read_bytes()))


@pytest.fixture
def recorded_stations(samples):
    """Each working station's corridor, node and mainline detectors."""
    return {
        each.get("station_id"): (road, each, lanes)
        for road in parsed(samples, "metro_config").iter("corridor")
        for each in road
        if each.get("station_id") and (each.get("active"), each.get("n_type")) == ("t", "Station")
        if (
            lanes := [
                d
                for d in each.iter("detector")
                if (d.get("category"), d.get("abandoned")) == ("", "f") and d.get("controller")
            ]
        )
    }


def test_recorded_network_has_every_working_station_in_travel_order(samples, recorded_stations):
    found = read_network(str(samples), ReadOptions())
    detectors = {d.detector_id: d for d in found.network.detectors}
    assert (found.timezone, found.country) == ("America/Chicago", "US-MN")
    assert detectors.keys() == recorded_stations.keys()
    for name, (road, raw, _) in recorded_stations.items():
        d = detectors[name]
        assert (d.road, d.direction, d.lanes) == (
            road.get("route"),
            road.get("dir")[0],
            int(raw.get("lanes")),
        )
        assert (d.latitude, d.name or "") == (float(raw.get("lat")), raw.get("label").strip())
    for one, other in pairwise(map(detectors.get, recorded_stations)):
        if (one.road, one.direction) == (other.road, other.direction):
            along_km = (other.position_km - one.position_km) * (1 if one.ascending else -1)
            straight_km = math.hypot(
                111 * (one.latitude - other.latitude), 79 * (one.longitude - other.longitude)
            )
            assert max(0.8 * straight_km - 0.05, 0) < along_km < 1.4 * straight_km + 0.1


def test_recorded_directions_of_one_road_share_their_kilometres(samples):
    detectors = read_network(str(samples), ReadOptions(roads=("I-94",))).network.detectors
    assert {(d.road, d.direction) for d in detectors} == {("I-94", "E"), ("I-94", "W")}
    gaps_km = [
        abs(one.position_km - other.position_km)
        for one in detectors
        for other in detectors
        if one.direction < other.direction
        and math.dist((one.latitude, one.longitude), (other.latitude, other.longitude)) < 0.001
    ]
    assert len(gaps_km) > 30
    assert max(gaps_km) < 0.2


def test_recorded_station_flows_are_multiplied_by_their_lanes(samples, recorded_stations):
    result = call("convert", next(samples.glob("stat_sample*")))
    rows = {row["detector_id"]: row for row in csv.DictReader(io.StringIO(result.out))}
    assert {row["time"] for row in rows.values()} == {"2018-10-11T17:46:00-05:00"}
    raws = [s for s in parsed(samples, "stat") if s.get("speed") != "UNKNOWN" and s.get("flow") != "UNKNOWN"]
    raws = [raw for raw in raws if raw.get("sensor") in recorded_stations]
    assert len(raws) > 1000
    for raw in raws:
        row, lanes = rows[raw.get("sensor")], int(recorded_stations[raw.get("sensor")][1].get("lanes"))
        speed_kmh = int(raw.get("speed")) * KM_PER_MILE
        assert float(row["speed_kmh"] or 0) == pytest.approx(speed_kmh if speed_kmh <= 200 else 0, abs=0.01)
        assert float(row["flow"]) == pytest.approx(int(raw.get("flow")) * lanes / 120, abs=0.01)


def test_recorded_lanes_are_averaged_into_stations(samples, recorded_stations):
    raws = {each.get("sensor"): each.attrib for each in parsed(samples, "det")}
    rows, _ = read(next(samples.glob("det_sample*")))
    assert rows.height > 1000
    assert set(rows["time_s"]) == {seconds("2018-10-07T21:22:30-05:00")}
    for row in rows.iter_rows(named=True):
        _, station, lanes = recorded_stations[row["detector_id"]]
        own = [raws[lane.get("name")] for lane in lanes if lane.get("name") in raws]
        for column, key, factor, tolerance in (
            ("speed_kmh", "speed", KM_PER_MILE, 0.81),
            ("flow", "flow", int(station.get("lanes")) / 120, 0.03),
            ("occupancy_pct", "occ", 1, 0.001),
        ):
            values = [float(raw[key]) for raw in own if raw[key] != "UNKNOWN"]
            assert row[column] == (pytest.approx(mean(values) * factor, abs=tolerance) if values else None)


def test_estimated_speeds_are_the_recorded_ones_except_where_speed_is_measured(samples, recorded_stations):
    feet = {d.get("name"): d.get("field") for _, _, lanes in recorded_stations.values() for d in lanes}
    flows, occupancies, lengths_ft, published = np.array(
        [
            (s.get("flow"), s.get("occ"), feet[s.get("sensor")], s.get("speed"))
            for s in parsed(samples, "det")
            if s.get("sensor") in feet and "UNKNOWN" not in s.attrib.values()
        ],
        float,
    ).T
    errors_mph = estimate_speeds_mph(flows, occupancies, lengths_ft) - published
    assert np.mean(np.abs(errors_mph) < 1) > 0.6
    assert abs(np.nanmedian(errors_mph)) < 0.1


def test_stations_that_cannot_report_are_left_out(tmp_path):
    wired = "<detector name='1' controller='c' {}/>".format
    text = config(
        corridor(
            node("S1", detectors=wired("")),
            node("S2", more="active='f'", detectors=wired("")),
            node("S3", detectors=wired("category='A'")),
            node("S4", detectors=wired("abandoned='t'")),
            node("S5", more="n_type='Exit'", detectors=wired("")),
            node("S6"),
        )
    )
    assert {name: d.lanes for name, d in detectors_in(tmp_path, text).items()} == {"S1": 1}


def test_defaults_in_the_dtd_override_the_usual_ones(tmp_path):
    dtd = "<!DOCTYPE tms_config [<!ATTLIST r_node lanes CDATA '4'>]>"
    assert detectors_in(tmp_path, dtd + config(corridor(node("S1"))))["S1"].lanes == 4


@pytest.mark.parametrize("stray", [(0, 0), (-95, 47), ("", "nan")])
def test_positions_skip_stray_nodes_and_are_shared_by_both_directions(tmp_path, stray):
    north = corridor(
        node("N1"), node("X", *stray), node("N2", lat=45.01), node("N3", lat=45.05), direction="NB"
    )
    south = corridor(node("S1", -93.0003, 45.03), node("S2", -93.0003, 45.02), direction="SB")
    positions = {name: d.position_km for name, d in detectors_in(tmp_path, config(north, south)).items()}
    assert positions == pytest.approx({"N1": 0, "N2": 1.11, "N3": 5.56, "S1": 3.34, "S2": 2.22}, abs=0.01)


@pytest.mark.parametrize("asked", ["I-94", "94"])
def test_road_leaves_out_its_collector_and_reversible_roads(tmp_path, asked):
    text = config(*(corridor(node(f"S{i}"), route=r) for i, r in enumerate(["I-94", "I-94 CD", "I-94 Rev"])))
    assert list(detectors_in(tmp_path, text, roads=(asked,))) == ["S0"]


def test_lane_detectors_come_station_by_station(tmp_path):
    path = write(tmp_path / "config.xml", config(corridor(node("S1", detectors=TWO_LANES), node("S2"))))
    assert lane_detectors(InputFile(str(path)), ["S2", "S9", "S1"]) == ["dS2", "1", "2"]


@pytest.mark.parametrize(
    ("stamp", "start"),
    [
        ("Sun Nov 02 01:30:00 CDT 2025", "2025-11-02T06:29:30Z"),
        ("Sun Nov 02 01:30:00 CST 2025", "2025-11-02T07:29:30Z"),
        ("Mon Jan 05 23:59:59 CST 2026", "2026-01-06T05:59:30Z"),
        ("Mon Jan 05 08:00:31 CST 2026", "2026-01-05T14:00:00Z"),
    ],
)
def test_stamp_is_the_end_of_a_half_minute_in_the_zone_that_it_names(folder, stamp, start):
    rows, _ = read(write(folder / "stat.xml", STATION_SAMPLE.replace(STAMP, stamp)))
    assert rows.select("time_s", "step_s", "flow").rows() == [(seconds(start), 30, 30)]


def test_without_a_config_only_station_speeds_and_occupancies_are_read(tmp_path):
    rows, notes = read(write(tmp_path / "feed/stat.xml", STATION_SAMPLE))
    assert rows.select("speed_kmh", "flow", "occupancy_pct").row(0) == (pytest.approx(80.4672), None, 10)
    assert "Flows were left out" in notes
    for path in (
        write(tmp_path / "feed/det.xml", live("sensor='1' flow='0'")),
        bundle(tmp_path / "feed", {}),
    ):
        with pytest.raises(InputError, match="pass --sites"):
            read(path)


def test_newest_config_under_sites_is_used_and_read_again_when_it_changes(folder, tmp_path):
    path, sites = write(folder / "stat.xml", STATION_SAMPLE), tmp_path / "sites"
    write(sites / "a.xml", one_station(4))
    write(sites / "b.xml", one_station(5, "Sun Jan 04 20:00:00 CST 2026"))
    assert read(path, sites=str(sites))[0]["flow"].item() == 40
    write(sites / "a.xml", one_station(10))
    assert read(path, sites=str(sites))[0]["flow"].item() == 100
    with pytest.raises(InputError, match="no MnDOT network"):
        read(path, sites=str(path))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<!DOCTYPE traffic_sample [<!ENTITY a 'b'>]>" + STATION_SAMPLE, "entity declaration"),
        (STATION_SAMPLE[:-5], "cut short"),
        (STATION_SAMPLE.replace("<sample", "<a>" * 20 + "<sample"), "nested"),
        (STATION_SAMPLE.replace("S1", "S" * (2 << 20)), "more than 1 MB"),
        (STATION_SAMPLE.replace("CST", "XYZ"), "time_stamp"),
        (STATION_SAMPLE.replace("Jan 05", "Feb 30"), "time_stamp"),
        (STATION_SAMPLE.replace("'30'", "'60'"), "period"),
        (live(), "no samples"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_documents_are_refused(folder, text, cause):
    with pytest.raises(InputError, match=cause):
        read(write(folder / "stat.xml", text))


def test_history_prefers_measured_speeds_and_averages_the_lanes_that_have_one(folder):
    # Lane 1 has 24 vehicles a mile at 10%, and lane 2 has 20, or 1 at 0.5%: too few to tell a speed.
    replies = {
        "1.counts": [10, 10, 10, None, 0],
        "1.occupancy": [10, 10, 10, None, 0],
        "2.counts": [12, 12, 1, None, -1],
        "2.occupancy": [10, 10, 0.5],
        "2.speed": [None, 30],
        "3.counts": [20] * 5,
    }
    rows, _ = read(bundle(folder, replies, "mayfly_20260105.tar.gz"))
    assert (rows["time_s"] - seconds("2026-01-05T00:00-06:00")).to_list() == [0, 30, 60, 120]
    assert rows["speed_kmh"].to_list() == [*(pytest.approx(mph * KM_PER_MILE) for mph in (61, 40, 50)), None]
    assert rows.select("flow", "occupancy_pct").rows() == [(33, 10), (33, 10), (16.5, 5.25), (0, 0)]


@pytest.mark.parametrize(
    ("name", "hours", "last"),
    [
        ("mayfly_20251102.tar", {*range(24)} - {1}, "2025-11-02T23:59:30-06:00"),
        ("mayfly_20260308.tar", {*range(24)} - {2}, "2026-03-08T23:59:30-05:00"),
        ("mayfly_20260308T0400.tar", {0, 1, 3}, "2026-03-08T03:59:30-05:00"),
    ],
)
def test_history_is_indexed_by_the_wall_clock(folder, name, hours, last):
    rows, notes = read(bundle(folder, {"1.occupancy": [index // 120 for index in range(2880)]}, name))
    local = pl.from_epoch(rows["time_s"]).dt.convert_time_zone("America/Chicago")
    assert local.dt.hour().to_list() == rows["occupancy_pct"].to_list() == sorted([*hours] * 120)
    assert (rows["time_s"].max(), "repeated" in notes) == (seconds(last), "1102" in name)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ({"1.counts": b"<html>"}, "not a JSON array"),
        ({"1.counts": [[1]]}, "not a JSON array"),
        ({"1.counts": [1] * 2881}, "at most 2,880"),
        ({"1.counts": b" " * 200_000}, "larger or more files"),
        ({"20260106/1.counts.json": [1]}, "not named 20260105/"),
        ({}, "holds no readings"),
    ],
)
def test_bad_bundles_are_refused(folder, replies, cause):
    with pytest.raises(InputError, match=cause):
        read(bundle(folder, replies))


@pytest.mark.parametrize("size", [0, 514, 1024, 1100, 2048])
def test_bundle_that_is_cut_short_is_refused(folder, size):
    path = bundle(folder, {"1.counts": [1], "2.counts": [2]})
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_renamed_bundle_is_told_what_name_it_needs(folder):
    with pytest.raises(InputError, match="Name it mayfly_YYYYMMDD"):
        read(bundle(folder, {"1.counts": [1]}).rename(folder / "monday.tar"))


def test_live_and_history_give_the_same_five_minutes(folder, tmp_path):
    generator, feet = random.Random(1), {"1": 22, "2": 26.4}
    counts = {lane: [generator.choice([None, *range(1, 9)]) for _ in range(20)] for lane in feet}
    counts["1"] = [count or 4 for count in counts["1"]]
    occupancies = {lane: [n and round(n * generator.uniform(1, 2), 2) for n in counts[lane]] for lane in feet}
    paths = []
    for index in range(20):
        lanes = [(counts[k][index] * 120, occupancies[k][index], feet[k]) for k in feet if counts[k][index]]
        flow, occupancy = mean(lane[0] for lane in lanes), mean(lane[1] for lane in lanes)
        speed = round(mean(rate / (percent * 52.8 / length) for rate, percent, length in lanes))
        end = datetime.fromisoformat("2026-01-05") + timedelta(seconds=30 * index + 29)
        sample = f"sensor='S1' flow='{flow}' speed='{speed}' occ='{occupancy}'"
        paths.append(write(folder / f"{index}.xml", live(sample, stamp=f"{end:%a %b %d %H:%M:%S} CST 2026")))
    replies = {f"{k}.counts": counts[k] for k in feet} | {f"{k}.occupancy": occupancies[k] for k in feet}
    detectors = read_network(str(folder), ReadOptions()).network.detectors

    def five_minutes(files):
        resampler = Resampler("feed", Clock("America/Chicago"), 1, tmp_path, ReadReport())
        resampler.spill(read(file, detectors)[0] for file in files)
        rows = pl.concat(resampler.batches(lambda _, parts: parts))
        return rows.select("time_s", "speed_kmh", "flow", "occupancy_pct").to_numpy()

    history = five_minutes([bundle(folder, replies)])
    assert (history[:, 0] - seconds("2026-01-05T00:00-06:00")).tolist() == [0, 300]
    assert history[:, 1:] == pytest.approx(five_minutes(paths)[:, 1:])


def test_store_takes_a_folder_of_config_history_and_live_files(roadcast, folder):
    bundle(folder, {"1.counts": [10] * 960, "1.occupancy": [10] * 960})
    write(folder / "stat_sample.xml", STATION_SAMPLE)
    roadcast.ok("init", folder)
    roadcast.ok("ingest", folder)
    assert roadcast.sql("SELECT timezone, country FROM internal.store") == [("America/Chicago", "US-MN")]
    roadcast.ok("export", "--out", folder.parent / "stored.csv")
    rows = list(csv.DictReader((folder.parent / "stored.csv").read_text().splitlines()))
    assert len(rows) == 8 * 12 + 1
    assert {(round(float(row["speed_kmh"])), float(row["flow"])) for row in rows} == {(80, 300)}


@given(st.data())
def test_any_attribute_value_gives_readings_or_an_input_error(data):
    spoil = st.sampled_from(["", "-1", "0", "nan", "inf", "1e308", "UNKNOWN", "é", "&x;", "<", "1", "S1"])

    def spoiled(text):
        start, stop = data.draw(st.sampled_from([m.span(1) for m in re.finditer(r"='([^']*)'", text)]))
        return text[:start] + data.draw(spoil) + text[stop:]

    with TemporaryDirectory() as name:
        folder = Path(name) / "feed"
        write(folder / "metro_config.xml", spoiled(one_station()))
        for path in (
            write(folder / "stat.xml", spoiled(STATION_SAMPLE)),
            bundle(folder, {"2.counts": [5], "2.occupancy": [5]}),
        ):
            try:
                rows, _ = read(path, read_network(str(folder), ReadOptions()).network.detectors)
            except InputError:
                continue
            assert all(0 <= value < 1000 for value in rows["flow"].drop_nulls())
