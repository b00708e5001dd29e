"""Networks and tables as other programs write them. Expected costs are the BPR function, worked by hand."""

from math import inf, log

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from demand.planning.distribute import TripEnds, calibrate_gravity
from storage.formats.planning.marks import is_infinite_mark
from tests.support.commands import call
from tests.support.planning import DETOUR, write_text_file

ENDS = "link_id,from_node_id,to_node_id"
ROAD = f"{ENDS},length,free_speed,lanes,capacity"
FILES = {
    "g/config.csv": "long_length,speed\nkm,kph\n",
    "g/node.csv": "node_id\n1\n2\n3\n",
    "g/link.csv": f"{ROAD}\na,1,2,5,100,2,2000\nb,2,3,5,100,2,2000\n",
    "net.tntp": DETOUR,
    "trips.csv": "origin,destination,trips\n1,2,2000\n",
    "totals.csv": "zone,productions,attractions\n1,100,100\n2,100,100\n3,100,100\n",
    "counts.csv": "link_id,count\na,1800\n",
}
ASSIGN, ADJUST = "assign g trips.csv --out o.csv", "adjust g trips.csv counts.csv --out o.csv"


@pytest.fixture
def demand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, trips=None, **tables):
        files = FILES | {f"{name.replace('g_', 'g/', 1)}.csv": text for name, text in tables.items()}
        if trips:
            files["trips.csv"] = f"origin,destination,trips\n{trips}\n"
        for name, text in files.items():
            if text is not None:
                write_text_file(tmp_path, name, text)
        return call("demand", *words.split())

    return run


def written(column):
    return pl.read_csv("o.csv")[column].to_list()


def test_a_links_own_time_and_capacity_are_used_and_a_disagreement_is_named(demand):
    links = f"{ROAD},VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1,VDF_cap2\na,1,2,5,100,2,2000,8,2000,0.5,2,900\n"
    result = demand(ASSIGN, g_link=links + "b,2,3,5,100,2,2000,,0,,,\n")
    assert written("cost") == pytest.approx([8 * 1.5, 3])
    for part in ("free_speed give 3.", "lanes give 4,000", "not used: vdf_cap2"):
        assert part in result.err


def test_own_values_that_agree_or_stand_alone_draw_no_warning(demand):
    links = f"{ROAD},vdf_fftt,vdf_cap,vdf_plf\na,1,2,5,100,2,2000,3,4000,1\nb,2,3,5,,,,7,900,1\n"
    assert demand(ASSIGN, g_link=links).warnings == ""
    assert written("cost") == pytest.approx([3 * (1 + 0.15 / 16), 7])


@pytest.mark.parametrize(
    ("link", "cure"),
    [
        ("5,100,3,6600", "--capacity-per link"),
        ("5,100,3,22000", "--capacity-hours 10"),
    ],
)
def test_a_capacity_that_no_lane_has_is_doubted_and_the_named_flag_cures_it(demand, link, cure):
    links = f"{ROAD}\na,1,2,{link}\n"
    assert cure.split()[0] in demand(ASSIGN, "1,2,7920", g_link=links).err
    assert demand(f"{ASSIGN} {cure}", "1,2,7920", g_link=links).warnings == ""
    assert written("cost") == pytest.approx([3.93312])


def test_connectors_and_unlimited_capacities_are_not_doubted(demand):
    links = f"{ROAD},link_type_name\na,1,2,5,100,1,inf,\nb,2,3,5,100,1,99999,\nc,3,1,5,100,1,8000,connector\n"
    assert (demand(ASSIGN, g_link=links).warnings, written("cost")) == ("", pytest.approx([3, 3, 3]))


@pytest.mark.parametrize(
    ("config", "length", "speed"),
    [
        ("long_length,speed\nmile,mph\n", 3.2, 64),
        ("Units\n\nSpeed;Long length\r\nkm/h;km\r\n", 5, 100),
        ("long_length,speed\nm,km/h", 5000, 100),
    ],
)
def test_a_config_of_nothing_but_units_is_read(demand, config, length, speed):
    demand(ASSIGN, "1,2,4000", g_config=config, g_link=f"{ROAD}\na,1,2,{length},{speed},2,2000\n")
    assert written("cost") == pytest.approx([3.45])


def test_flags_give_the_units_that_a_config_lacks_or_has_wrong(demand):
    assert "--length-unit" in demand(ASSIGN, g_config=None).err
    flags = "--length-unit kilometer --speed-unit kmh"
    assert demand(f"{ASSIGN} {flags}", g_config=None).status == 0
    wrong = "long_length,speed\nmile,mph\n"
    assert "161 km/h" in demand(ASSIGN, g_config=wrong).err
    assert (demand(f"{ASSIGN} {flags}", g_config=wrong).warnings, written("cost")[1]) == (
        "",
        pytest.approx(3),
    )


@pytest.mark.parametrize("other", ["5,,,,rail,", "5,80,1,900,tram,", "5,80,1,900,runway,", "5,80,1,900,,bus"])
def test_cars_keep_off_links_that_are_not_for_them(demand, other):
    links = f"{ROAD},link_type_name,allowed_uses\na,1,2,6,50,2,1500,primary,\nb,1,2,{other}\n"
    assert "1 of 2 links are not for cars" in demand(ASSIGN, "1,2,600", g_link=links).err
    assert (written("flow"), written("cost")) == ([600], pytest.approx([7.201728]))


def test_aequilibraes_two_rows_and_letters_and_a_networks_own_groups_are_understood(demand):
    links = f"{ROAD},directed,dir_flag,allowed_uses\na,1,2,5,100,2,2000,0,1,wc\nb,2,3,5,5,1,900,1,1,w\n"
    links += "a,2,1,5,50,1,900,1,-1,cw\nc,3,1,1,60,1,900,1,1,traffic\n"
    groups = 'use_group,uses\ntraffic,"private, bus"\nprivate,"sov, truck"\n'
    demand(ASSIGN, g_link=links, g_use_definition="use,mode_id\ncar,c\nwalk,w\n", g_use_group=groups)
    assert (written("from_node"), written("cost")[1:]) == ([1, 2, 3], pytest.approx([6, 1]))


def test_a_centroid_that_blocks_the_only_path_is_named_and_can_be_opened(demand):
    nodes = "node_id,node_type\n1,centroid\n2,centroid\n3,centroid\n"
    refused = demand(ASSIGN, "1,3,600", g_node=nodes)
    assert (refused.status, "node 2, a centroid" in refused.err, "node_type" in refused.err) == (
        2,
        True,
        True,
    )
    assert "centroid" not in demand(ASSIGN, "3,1,600", g_node=nodes).err
    demand(f"{ASSIGN} --through-centroids", "1,3,600", g_node=nodes)
    assert written("flow") == [600, 600]
    totals = "zone,productions,attractions\n1,5,0\n2,5,5\n3,0,5\n"
    result = demand("distribute totals.csv --network g --beta 0 --out o.csv", g_node=nodes, totals=totals)
    assert "node 2, a centroid" in result.err


@pytest.mark.parametrize("mark", ["999999", "9999", "99999.99", "1e20", "inf", "-1", ""])
def test_a_mark_among_costs_means_no_path(demand, mark):
    costs = f"zone,1,2,3\n1,2,10,{mark}\n2,10,2,12\n3,{mark},12,2\n"
    result = demand("distribute totals.csv --costs costs.csv --mean-cost 4 --out o.csv", costs=costs)
    assert "beta 0.165139, mean cost 4," in result.out
    assert ("no path" in result.err) == (mark not in ("inf", ""))
    assert len(written("trips")) == 7


def test_a_huge_cost_that_is_no_mark_does_not_end_the_search_for_beta():
    ends = TripEnds("abc", np.full(3, 100.0), np.full(3, 100.0))
    costs = np.array([[1, 2, 876543], [2, 1, 876543], [876543, 876543, 1.0]])
    # Zone c keeps its trips. A mean of 7/6 needs a and b to keep three quarters of theirs.
    assert calibrate_gravity(ends, costs, 7 / 6).beta == pytest.approx(log(3))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 30_000), max_size=8))
def test_only_the_mark_is_found_among_distances_of_its_own_form(others):
    values = np.array([*others, 999, 9999, 12_345, 999_999.0])
    assert is_infinite_mark(values).tolist() == [False] * (len(values) - 1) + [True]


@pytest.mark.parametrize("mark", ["inf", "Infinity", "999999"])
def test_tntp_links_of_infinite_time_are_closed_and_keep_their_rows_and_numbers(demand, tmp_path, mark):
    links = f"1 3 1000 0 {mark} ;\n1 2 1000 2 3 ;\n3 2 1000 0 {mark} ;\n"
    write_text_file(tmp_path, "t.tntp", f"<NUMBER OF ZONES> 2\n{links}")
    assert "2 of 3 links" in demand("assign t.tntp trips.csv --out o.csv", "1,2,1000").err
    assert (written("flow"), written("cost")) == ([0, 1000, 0], pytest.approx([inf, 3.45, inf]))
    assert "1,000 trips of 1 pair" in demand("what-if t.tntp trips.csv --close 2", "1,2,1000").out


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,2,3", 'with the id b, so link_id "a" disagrees'), ("a,3,1", 'link "a" leads from "1" to "2"')],
)
def test_a_count_whose_id_and_nodes_disagree_says_which(demand, row, message):
    result = demand(ADJUST, counts=f"link_id,from_node_id,to_node_id,count\n{row},700\n")
    assert (result.status, message in result.err, "drop the column" in result.err) == (2, True, True)


@pytest.mark.parametrize("mark", ["-1", "999999"])
def test_marks_among_counts_and_trips_are_not_vehicles(demand, mark):
    result = demand(ADJUST, "1,3,600\n2,3,999999", counts=f"link_id,count\na,{mark}\nb,700\n")
    assert ("not counted" in result.err, "not known" in result.err) == (True, True)
    assert written("trips") == pytest.approx([700])


def test_hourly_rates_in_short_intervals_are_doubted_and_converted_by_the_flag(demand):
    counts = "link_id,time,count\n" + "".join(f"a,07:{minute:02},3600\n" for minute in range(0, 60, 15))
    assert "--counts-per-hour" in demand(f"{ADJUST} --whole", counts=counts).err
    assert "can carry" not in demand(f"{ADJUST} --whole --counts-per-hour", counts=counts).err
    assert written("trips") == pytest.approx([3600])


def test_a_row_without_a_count_still_settles_day_and_month(demand):
    demand(ADJUST, counts="link_id,time,count\na,01/02/2024 07:00,900\na,13/02/2024 07:00,\n")
    assert written("time") == ["2024-02-01T07:00"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "origin,destination,mode,trips\n1,2,car,5\n1,3,bus,5\n",
            '"mode": was not used, though it holds car, bus',
        ),
        ("origin,destination,trips,pce\n1,2,5,2.5\n", '"pce": was not used'),
        ("origin,destination,trips,step_min\n1,2,5,180\n", "--period-hours 3"),
        ("origin,destination,trips\n1,2,48000\n", "12.0 times its capacity"),
        ("1,2,600\n2,3,300\n", "has no header"),
    ],
)
def test_what_changes_the_meaning_of_trips_is_reported(demand, tmp_path, text, message):
    write_text_file(tmp_path, "t.csv", text)
    assert message in demand("assign g t.csv --out o.csv").err


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        *(
            (ASSIGN, flag)
            for flag in ("--toll-weight 1", "--matrix am", "--timezone UTC", "--through-centroids")
        ),
        *((ADJUST, flag) for flag in ("--date 2024-05-01", "--whole", "--counts-per-hour")),
        ("assign net.tntp trips.csv --out o.csv", "--capacity-per link"),
        ("what-if net.tntp trips.csv", "--capacity 3-2=0.5"),
        ("what-if g trips.csv", "--scale 3=2"),
    ],
)
def test_a_flag_without_an_effect_says_why(demand, words, flag):
    result = demand(f"{words} {flag}")
    assert (result.status, f"{flag.split()[0]} has no effect" in result.err) == (0, True)
