import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.planning.networks import read_graph
from storage.formats.planning.tntp import read_tntp_network
from tests.support.planning import DETOUR, write_text_file

quick = settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
CONFIG = "long_length,speed,crs\nmile,kph,32619\n"
NODES = "node_id,x_coord,y_coord\na,0,0\nb,1609,0\n007,1609,1609\n"
LINKS = "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,allowed_uses\n"


def read(path):
    warnings = []
    return read_graph(str(path), ReadOptions(), warnings.append), "\n".join(warnings)


def gmns(folder, links, nodes=NODES, config=CONFIG):
    for name, text in (("link", LINKS + links), ("node", nodes), ("config", config)):
        write_text_file(folder, f"{name}.csv", text)
    return folder


@pytest.mark.parametrize(
    ("name", "nodes", "zones", "links", "passable", "has_map"),
    [
        ("SiouxFalls", 24, 24, 76, 24, True),
        ("Anaheim", 416, 38, 914, 378, False),
        ("Chicago-Sketch", 933, 387, 2950, 933, True),
    ],
)
def test_the_collections_networks_have_their_published_sizes(
    real_data, name, nodes, zones, links, passable, has_map
):
    source, warnings = read(real_data / "networks" / name)
    graph = source.graph
    assert (len(graph.nodes), len(graph.zones), len(graph.tail), graph.passable.sum()) == (
        nodes,
        zones,
        links,
        passable,
    )
    assert (graph.coordinates is not None, warnings) == (has_map, "")


def test_tntp_takes_tags_in_any_order_few_columns_and_sparse_node_numbers(tmp_path):
    text = "<toll factor> 0.02\n<FIRST THRU NODE>3\n~ note\n<NUMBER OF ZONES>\t2\n<DISTANCE FACTOR> 4e-2\n"
    write_text_file(tmp_path, "a_node.tntp", "node X Y ;\n1 5 6;\n900 7 8;\n")
    source, _ = read(
        write_text_file(tmp_path, "a_net.tntp", text + " 1  900 1e3 2 3; ~ a ramp\n\n900\t2\t50\t1\t0\t0.5")
    )
    graph = source.graph
    assert (source.toll_weight, source.distance_weight) == (0.02, 0.04)
    assert (graph.nodes, graph.passable.tolist()) == (("1", "2", "900"), [False, False, True])
    assert (graph.capacity.tolist(), graph.b.tolist(), graph.power.tolist()) == (
        [1000, 50],
        [0.15, 0.5],
        [4, 4],
    )
    np.testing.assert_array_equal(graph.coordinates, [[5, 6], [np.nan, np.nan], [7, 8]])


def test_a_ninth_column_with_another_name_is_no_toll(tmp_path):
    assert not read(write_text_file(tmp_path, "n.tntp", DETOUR.replace("toll", "critical_speed")))[
        0
    ].graph.toll.any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 3 100", "1 3 0", "line 8: link 1-3 has zero capacity"),
        ("1 3 100", "1 3 lots", 'line 8: capacity is "lots"'),
        ("1 3 100", "1 3 1,000", 'line 8: capacity is "1,000"'),
        ("1 3 100", "1 3.5 100", "line 8: term_node .* a whole number"),
        ("1 2 0 1 0 0 1 ;\n", "", "line 10: .* is no link"),
        ("2 4 500 1 2 0 1 0 0 1 ;\n", "", "says 4, but the file holds 3"),
        ("ZONES> 4", "ZONES> four", "<NUMBER OF ZONES>"),
    ],
)
def test_a_fault_in_tntp_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"n.tntp.*{message}"):
        read(write_text_file(tmp_path, "n.tntp", DETOUR.replace(old, new)))


@quick
@given(
    links=st.lists(
        st.tuples(
            st.integers(1, 99), st.integers(1, 99), *[st.floats(0.001, 1e6)] * 2, st.floats(0.001, 900)
        ),
        min_size=1,
        max_size=5,
    ),
    gap=st.sampled_from([" ", "\t", " \t ", ",", ", "]),
    end=st.sampled_from(["\n", ";\r\n", "\t;\t\n\n", " ; ~ note\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_spacing_does_not_change_a_tntp_network(tmp_path, links, gap, end, encoding):
    text = f"<NUMBER OF ZONES> 1{end}" + "".join(gap.join(map(repr, link)) + end for link in links)
    (tmp_path / "n.tntp").write_bytes(text.encode(encoding))
    graph = read_tntp_network(InputFile(str(tmp_path / "n.tntp")))
    ends = ([int(graph.nodes[node]) for node in side] for side in (graph.tail, graph.head))
    assert list(zip(*ends, graph.capacity, graph.length, graph.free_flow_min, strict=True)) == links


@quick
@given(at=st.integers(0, len(DETOUR)), cut=st.integers(0, 30), junk=st.text("019-.e,;<>~ \n\0é", max_size=6))
def test_a_mangled_network_is_read_or_refused_by_name(tmp_path, at, cut, junk):
    try:
        graph = read(write_text_file(tmp_path, "n.tntp", DETOUR[:at] + junk + DETOUR[at + cut :]))[0].graph
    except InputError as error:
        assert "n.tntp" in str(error)  # noqa: PT017
    else:
        assert np.isfinite([graph.capacity, graph.free_flow_min, graph.b, graph.power]).all()


def test_gmns_converts_units_counts_lanes_and_doubles_undirected_links(tmp_path):
    links = 'x,a,b,0,1,96.56064,900,2,"auto, bus"\ny,b,007,TRUE,,48.28032,500,1,\nz,a,007,1,2,5,0,0,WALK\n'
    source, warnings = read(gmns(tmp_path, links))
    graph = source.graph
    assert (graph.link_ids, graph.tail.tolist(), graph.head.tolist()) == (
        ("x", "x", "y"),
        [0, 1, 1],
        [1, 0, 2],
    )
    assert (graph.capacity.tolist(), graph.zones) == ([1800, 1800, 500], ("a", "b", "007"))
    assert graph.free_flow_min == pytest.approx([1, 1, 2], rel=1e-3)
    assert "1 of 3 links are not for cars" in warnings


def test_a_gmns_zone_starts_at_its_centroid_which_no_path_crosses(tmp_path):
    nodes = "node_id,zone_id,node_type\na,N,\nb,N,centroid\n007,S,\n"
    graph = read(gmns(tmp_path, "x,a,b,1,1,50,900,1,\n", nodes))[0].graph
    assert (graph.zones, graph.zone_nodes.tolist(), graph.passable.tolist()) == (
        ("N", "S"),
        [1, 2],
        [True, False, True],
    )


@pytest.mark.parametrize(
    ("links", "config", "message"),
    [
        ("x,a,7,1,1,50,900,1,\n", CONFIG, 'link.csv, row 2, column "to_node_id": "7" is not in'),
        ("x,a,b,1,1,50,0,1,auto\n", CONFIG, 'row 2, column "capacity".* zero capacity'),
        ("x,a,b,1,1,,900,1,\n", CONFIG, 'column "free_speed"'),
        ("x,a,b,1,1,50,900,1,\nx,b,a,1,1,50,900,1,\n", CONFIG, "row 3.* a second time"),
        ("x,a,b,1,1,50,900,1,\n", "long_length,speed\nfurlong,mph\n", "config.csv.* no known unit"),
    ],
)
def test_a_fault_in_gmns_is_named_with_its_place(tmp_path, links, config, message):
    with pytest.raises(InputError, match=message):
        read(gmns(tmp_path, links, config=config))


def test_lengths_in_feet_that_claim_to_be_miles_are_noticed(real_data):
    source, warnings = read(real_data / "formats/gmns/Freeway_Interchange")
    assert 'They fit the unit "foot"' in warnings
    assert source.graph.capacity[source.graph.link_ids.index("578608")] == 4 * 2000


def test_arlington_keeps_its_ten_links_for_cars_also_from_an_archive(real_data, tmp_path):
    folder = real_data / "formats/gmns/Arlington_Signals"
    for path in (folder, folder / "link.csv", shutil.make_archive(tmp_path / "net", "zip", folder)):
        source, warnings = read(path)
        assert (len(source.graph.tail), source.graph.free_flow_min[0]) == (10, pytest.approx(0.3))
        assert "lengths are" not in warnings


def test_tntp_whose_nodes_are_all_zones_keeps_their_numbers_and_doubts_a_void_link(tmp_path):
    text = "<NUMBER OF ZONES> 2\n<END OF METADATA>\n501 730 900 1 2 0.15 4;\n730 501 0 1 0 0.15 4;\n"
    source, warnings = read(write_text_file(tmp_path, "town_net.tntp", text))
    assert source.graph.zones == source.graph.nodes == ("501", "730")
    assert "line 4: a link with neither capacity nor time" in warnings
