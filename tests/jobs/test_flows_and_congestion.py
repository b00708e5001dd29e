"""A method's flows and probabilities of congestion reach SQL, the API, Python and files, and go with their cycle."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from jobs.cycle import run_cycle
from roadcast import Store
from sections.clock import slot_of
from storage.database.tables.cycles import save_cycle
from tests.release.frozen import restored
from tests.support.serving import running_site
from tests.support.tables import readings, times
from tests.support.traffic import CROSSING, CROSSING_IDS, load

AT = datetime(2024, 5, 9, 16, tzinfo=UTC)
STEPS, UNKNOWN = np.arange(72), np.full(72, np.nan)
PROBABILITIES = {
    "a1": STEPS / 100 + 0.0012,
    "a2": np.r_[np.nan, 1.2, np.zeros(70)],
    "b1": UNKNOWN,
    "b2": UNKNOWN,
}
FLOWS = {"a1": STEPS + 10.26, "a2": UNKNOWN, "b1": np.full(72, 5000.4), "b2": np.r_[np.nan, np.ones(71)]}
"""Each range is 2 vehicles either way. b2 has no speeds. The other two sections have neither forecast."""
FLOW_ROWS = [
    *(("a1", 5 * step + 5, *((10 * step + tenths) / 10 for tenths in (103, 83, 123))) for step in range(72)),
    *(("b1", 5 * step + 5, 5000, 4998, 5002) for step in range(72)),
    *(("b2", 5 * step + 5, 1, 0, 3) for step in range(1, 72)),
]
FLOW_COLUMNS = ["detector_id", "horizon_min", "flow", "flow_p10", "flow_p90"]
STORED = {"a1": [(10 * step + 1) / 1000 for step in range(72)], "a2": [None, 1] + [0] * 70} | {
    name: [None] * 72 for name in ("a3", "a4", "b1", "b3", "b4")
}


def publish(roadcast, at, probabilities=PROBABILITIES, flows=FLOWS):
    """Run a cycle, and save it again with these values for the sections whose detectors they name."""
    names = dict(roadcast.sql("SELECT detector_key, detector_id FROM internal.detectors"))

    def extended(section):
        ids = [names[key] for key in section.detector_keys]
        if not flows.keys() & ids:
            return section
        flow = np.array([flows.get(name, UNKNOWN) for name in ids], np.float32)
        probability = np.array([probabilities.get(name, UNKNOWN) for name in ids], np.float32)
        extras = {"congestion_probability": probability, "flows": np.array([flow, flow - 2, flow + 2])}
        return replace(section, forecast=replace(section.forecast, **extras))

    with roadcast.workspace() as workspace:
        cycle = run_cycle(workspace, slot_of(at), "persistence").cycle
        sections = [extended(each) for each in cycle.sections]
        save_cycle(workspace.database, replace(cycle, sections=sections), if_newest=lambda _: None)


def load_crossing(roadcast, folder):
    with_speeds = [name for name in CROSSING_IDS if name != "b2"]
    rows = readings(with_speeds, times("2024-05-09 15:00", "2024-05-09 16:00"), speed_kmh=80)
    load(roadcast, folder, **CROSSING, readings=rows)
    return roadcast


@pytest.fixture(scope="module")
def crossing(open_roadcast, tmp_path_factory):
    """A cycle of 15:55 with speeds alone, and one of 16:00 with the values above."""
    with open_roadcast() as roadcast:
        load_crossing(roadcast, tmp_path_factory.mktemp("crossing"))
        roadcast.ok("cycle", "--at", "2024-05-09 15:55", "--method", "persistence")
        publish(roadcast, AT)
        yield roadcast


@pytest.mark.parametrize("prefix", ["", "latest_"])
def test_the_views_hold_thousandths_and_tenths(crossing, prefix):
    assert (
        crossing.sql(f"SELECT {', '.join(FLOW_COLUMNS)} FROM {prefix}flow_forecasts ORDER BY 1, 2")
        == FLOW_ROWS
    )
    assert crossing.column(
        f"SELECT DISTINCT target_time FROM {prefix}flow_forecasts WHERE horizon_min = 5"
    ) == [AT]
    query = f"""SELECT detector_id, array_agg(congestion_probability ORDER BY horizon_min)
                FROM {prefix}speed_forecasts WHERE issued_at = %s GROUP BY 1"""
    assert dict(crossing.sql(query, AT)) == STORED


def test_the_api_gives_them(crossing):
    with running_site(crossing) as site:
        speeds, flows = site.api("forecasts"), site.api("flow-forecasts")
        one_step = site.api("flow-forecasts", road="B2", horizon_min=5, limit=2)
        earlier = site.api("flow-forecasts", issued_at="2024-05-09 15:55")
        assert site.api("flow-forecasts", offset=99)["forecasts"] == []
        assert "no detector" in site.api("flow-forecasts", 404, detector_id="c1")["detail"]
    assert {each["detector_id"]: each["congestion_probability"] for each in speeds["forecasts"]} == STORED
    assert [
        (each["detector_id"], *row)
        for each in flows["forecasts"]
        for row in zip(flows["horizons_min"], each["flow"], each["flow_p10"], each["flow_p90"], strict=True)
        if row[1] is not None
    ] == FLOW_ROWS
    assert one_step["forecasts"] == [
        {"detector_id": "b1", "flow": [5000], "flow_p10": [4998], "flow_p90": [5002]}
    ]
    assert (one_step["without_forecast"], one_step["next_offset"]) == (["b2"], 2)
    assert (earlier["forecasts"], earlier["without_forecast"]) == ([], CROSSING_IDS)


def test_python_gives_them(crossing):
    store = Store(crossing.home, database_url=crossing.database_url)
    found = store.speed_forecasts(detectors=list(STORED)).congestion_probability.squeeze()
    np.testing.assert_allclose(found.T, np.array(list(STORED.values()), float), rtol=1e-6)
    flows = store.flow_forecasts().squeeze("issued_at").to_dataframe(["detector_id", "horizon_min"])
    rows = flows.dropna(subset="flow").reset_index()[FLOW_COLUMNS].values.tolist()
    assert rows == [pytest.approx(list(row)) for row in FLOW_ROWS]
    assert store.flow_forecasts(at="2024-05-09 15:55").flow.shape == (1, 72, 0)
    both = store.flow_forecasts("2024-05-09", detectors=["b1", "a2"]).flow.sel(horizon_min=60)
    np.testing.assert_array_equal(both, [[np.nan, np.nan], [5000, np.nan]])


def test_files_have_them(crossing, tmp_path):
    crossing.ok("export", "--forecasts", "flows", "--from", "2024-05-09", "--out", tmp_path / "flows.parquet")
    assert pl.read_parquet(tmp_path / "flows.parquet").select(FLOW_COLUMNS).rows() == FLOW_ROWS
    crossing.ok("export", "--forecasts", "--horizon", 5, "--out", tmp_path / "speeds.csv")
    header, a1, a2, *_ = (tmp_path / "speeds.csv").read_text().splitlines()
    assert header.endswith("speed_p90_kmh,congestion_probability,usual_speed_kmh,modelled")
    assert (a1.split(",")[-3], a2.split(",")[-3]) == ("0.001", "")
    crossing.ok("export", "--forecasts", "flows", "--horizon", 10, "--out", tmp_path / "flows.geojson")
    features = [
        each["properties"] for each in json.loads((tmp_path / "flows.geojson").read_text())["features"]
    ]
    assert [(each["road"], each["flow"]) for each in features] == [("A1", 11.3), ("B2", 5000), ("B2", 1)]
    refused = crossing.refused(
        "export", "--forecasts", "flows", "--osrm", tmp_path / "speeds.csv", "--out", tmp_path / "x"
    )
    assert "Leave out --forecasts" in refused


def test_flows_are_backed_up_replaced_and_deleted_with_their_cycle(roadcast, new_roadcast, tmp_path):
    count = "SELECT count(*) FROM flow_forecasts"
    publish(load_crossing(roadcast, tmp_path / "crossing"), AT)
    roadcast.ok("backup", tmp_path / "backup")
    (copy := new_roadcast(migrated=False)).ok("restore", tmp_path / "backup")
    assert copy.column(count) == [len(FLOW_ROWS)]
    publish(roadcast, AT, flows={"a1": UNKNOWN})
    assert roadcast.column(count) == [0]
    copy.ok("delete", "cycles", "--from", "2024-05-09", "--to", "2024-05-09", "--yes")
    assert copy.column(count) == [0]


def test_a_day_that_format_1_began_takes_flows(open_roadcast):
    with restored(1, open_roadcast(migrated=False)) as roadcast:
        assert roadcast.column("SELECT DISTINCT congestion_probability FROM speed_forecasts") == [None]
        publish(roadcast, *roadcast.column("SELECT max(issued_at) FROM cycles"), flows={"a1": np.full(72, 7)})
        assert roadcast.sql("SELECT DISTINCT detector_id, flow FROM latest_flow_forecasts") == [("a1", 7)]
