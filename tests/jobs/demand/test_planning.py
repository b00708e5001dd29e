import os
import subprocess

import numpy as np
import polars as pl
import pytest

from storage.formats import read_demand
from storage.formats.files import InputFile
from storage.formats.opening import identify
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from tests.support.commands import PROGRAM, call
from tests.support.planning import DETOUR, write_text_file
from tests.support.serving import chromium

FILES = {
    "net.tntp": DETOUR,
    "trips.csv": "origin,destination,trips\n1,2,120\n1,4,10\n",
    "back.csv": "origin,destination,trips\n4,1,10\n",
    "totals.csv": "zone,productions,attractions\n1,100,0\n2,0,30\n4,0,20\n",
    "timed.csv": "link_id,time,count\n4,2024-05-01 07:00,5\n4,2024-05-01 07:30,15\n",
    "profile.csv": "time,share\n07:00,1\n08:00,3\n",
}


@pytest.fixture
def demand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        write_text_file(tmp_path, name, text)
    return lambda words: call("demand", *words.split())


@pytest.mark.parametrize(
    ("flags", "straight", "cost"),
    [("", 90, 19), ("--toll-weight 0.1", 65, 21.5), ("--period-hours 2", 115, 15.75)],
)
def test_assign_writes_the_equilibrium_in_the_order_of_the_links(demand, tmp_path, flags, straight, cost):
    assert demand(f"assign net.tntp trips.csv --gap 1e-12 --out f.csv --log log.csv {flags}").status == 0
    flows = pl.read_csv("f.csv")
    assert flows.columns == ["from_node", "to_node", "flow", "cost"]
    assert flows.select("from_node", "to_node").rows() == [(1, 2), (1, 3), (3, 2), (2, 4)]
    assert flows.row(0)[2:] == pytest.approx((straight, cost))
    assert pl.read_csv("log.csv")["gap"][-1] <= 1e-12
    assert not (tmp_path / "roadcast-data").exists()


def test_the_networks_own_toll_factor_holds_until_a_flag_replaces_it(demand, tmp_path):
    write_text_file(tmp_path, "net.tntp", f"<TOLL FACTOR> 0.1\n{DETOUR}")
    for flags, straight in (("", 65), ("--toll-weight 0", 90)):
        demand(f"assign net.tntp trips.csv --out f.csv {flags}")
        assert pl.read_csv("f.csv")["flow"][0] == pytest.approx(straight)


def test_sioux_falls_gets_its_best_known_flows_or_says_that_it_did_not(real_data, tmp_path):
    folder, out = real_data / "networks" / "SiouxFalls", tmp_path / "f.csv"
    command = (
        "demand",
        "assign",
        folder / "SiouxFalls_net.tntp",
        folder / "SiouxFalls_trips.tntp",
        "--out",
        out,
    )
    short = call(*command, "--max-iterations", 1)
    assert (short.status, "No convergence" in short.err, pl.read_csv(out).height) == (1, True, 76)
    assert call(*command, "--gap", 1e-12).status == 0
    np.testing.assert_allclose(
        pl.read_csv(out), np.loadtxt(folder / "SiouxFalls_flow.tntp", skiprows=1), rtol=1e-6
    )


def test_distribute_scales_the_side_that_it_is_told_to(demand):
    assert (
        demand("distribute totals.csv --network net.tntp --beta 0.1 --balance attractions --out m.csv").status
        == 0
    )
    np.testing.assert_allclose(pl.read_csv("m.csv"), [[1, 2, 60], [1, 4, 40]])


def test_distribute_finds_beta_from_a_square_table_of_costs(demand, tmp_path):
    write_text_file(tmp_path, "ends.csv", "zone,productions,attractions\nA,100,100\nB,100,100\n")
    write_text_file(tmp_path, "costs.csv", ",A,B\nA,1,2\nB,2,1\n")
    assert (
        "beta 1.09861"
        in demand("distribute ends.csv --costs costs.csv --mean-cost 1.25 --out m.csv --square").out
    )
    assert pl.read_csv("m.csv")["A"].to_list() == pytest.approx([75, 25])


@pytest.mark.parametrize(
    ("flags", "step_s"),
    [("--out m.csv", 1800), ("--out m.omx --profile profile.csv --date 2024-05-01", 3600)],
)
def test_adjusted_slices_are_a_table_that_ingest_takes(demand, flags, step_s):
    assert demand(f"adjust net.tntp trips.csv timed.csv --log log.csv {flags}").status == 0
    table = read_demand(identify(InputFile(flags.split()[1]), ReadOptions(timezone="UTC")), ReadReport())
    to_the_end = table.rows.filter((pl.col("destination") == table.zones.index("4")) & (pl.col("trips") > 0))
    assert (table.step_s, to_the_end.sort("time_s")["trips"].to_list()) == (step_s, pytest.approx([5, 15]))
    assert pl.read_csv("log.csv")["rmse"].to_list() == pytest.approx([10, 0])


def test_what_if_names_stranded_trips_and_writes_links_and_pairs(demand):
    result = demand(
        "what-if net.tntp trips.csv --close 2-4 --capacity 1=0.5 --scale 2=1.25 --out l.csv --pairs p.csv"
    )
    assert (result.status, "10 trips of 1 pair" in result.out, "1 to 4" in result.out) == (0, True, True)
    links, pairs = pl.read_csv("l.csv"), pl.read_csv("p.csv")
    assert links["flow_after"].to_list() == pytest.approx([200 / 3, 250 / 3, 250 / 3, 0])
    assert links["bottleneck_after"].to_list() == [True, False, False, False]
    assert pairs.select("trips_after", "trips_stranded").rows() == [(150, 0), (0, 10)]
    assert pairs["cost_after"].to_list() == [pytest.approx(70 / 3), None]


def test_the_files_are_written_though_nobody_reads_the_output(demand, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = "demand what-if net.tntp trips.csv --close 2-4 --out l.csv --report r.html"
    with os.fdopen(writer, "w") as unread:
        unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
        subprocess.run([*PROGRAM, *words.split()], stdout=unread, stderr=unread, env=unbuffered, check=True)
    assert len(pl.read_csv("l.csv")) == 4
    assert "What if" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_what_if_gives_the_wait_in_a_queue_only_over_capacity(demand):
    # At half its capacity of 100 the straight link draws 60 of 130 trips, so a queue grows by 10 in
    # the hour. It is 5 long on average, which takes 6 minutes to pass.
    narrowed = demand("what-if net.tntp trips.csv --capacity 1=0.5").out
    assert "all 60 vehicles" in narrowed
    assert "wait 6.0 minutes on average (before: 0.0)" in narrowed
    assert "wait" not in demand("what-if net.tntp trips.csv --capacity 1=0.95").out


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("assign net.tntp back.csv --out f.csv", ["back.csv", "net.tntp", "path"]),
        ("assign trips.csv net.tntp --out f.csv", ["trips.csv", "line 1"]),
        ("assign net.tntp trips.csv --out trips.csv", ["both --out and an input"]),
        ("assign net.tntp trips.csv --out no/f.csv", ["cannot be written"]),
        ("assign net.tntp absent.csv --out f.csv", ["absent.csv", "no such file"]),
        (
            "distribute totals.csv --network net.tntp --beta 1 --out f.csv",
            ["totals.csv", "not balance", "--balance"],
        ),
        ("adjust net.tntp trips.csv timed.csv --out f.tntp", ["f.tntp", "--whole"]),
        ("adjust net.tntp trips.csv timed.csv --profile profile.csv --out f.csv", ["profile.csv", "--date"]),
        ("what-if net.tntp trips.csv", ["--close"]),
        ("what-if net.tntp trips.csv --close 2-1", ['no link "2-1"']),
        ("what-if net.tntp trips.csv --scale 9=2", ['"9" is an unknown zone']),
    ],
)
def test_a_mistake_exits_2_with_one_message_and_writes_nothing(demand, tmp_path, words, parts):
    result = demand(words)
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert [part for part in parts if part not in result.err] == []
    assert {path.name for path in tmp_path.iterdir()} == set(FILES)


def test_the_report_draws_offline_and_shows_names_as_text(demand, tmp_path):
    write_text_file(tmp_path, "g/config.csv", "long_length,speed\nkm,kph\n")
    write_text_file(tmp_path, "g/node.csv", "node_id\n1\n2\n4\n")
    links = "link_id,from_node_id,to_node_id,length,free_speed,capacity,lanes\n<b>A,1,2,1,60,99,1\nB,2,4,1,60,99,1\n"
    write_text_file(tmp_path, "g/link.csv", links)
    assert demand("what-if g trips.csv --close <b>A --report r.html").status == 0
    errors = []
    with chromium() as browser:
        page = browser.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "r.html").as_uri())
        assert page.locator("h1").inner_text() == "What if <b>A is closed?"
        assert page.locator(".annotation-text").first.text_content() == "<b>A closed"
        assert page.locator(".js-plotly-plot").count() == page.locator(".chart").count() == 4
    assert errors == []
