import pytest

from sections.errors import InputError
from sections.network.elements import Detector, Junction, Network, Route
from storage.formats import ReadOptions, read_network

HEADER = "detector_id,road,direction,position_km"
TWO = f"{HEADER}\nA,I-5,N,1\nB,I-5,N,2\n"


@pytest.fixture
def network(tmp_path):
    def network(**tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content)
        return read_network(str(tmp_path), ReadOptions()).network

    return network


def test_miles_become_kilometres_and_defaults_are_filled(network):
    assert network(detectors="detector_id,road,direction,position_mi\n007,NA,S,10\n") == Network(
        (Detector("007", "loop", "NA", "S", pytest.approx(16.09344), False),)
    )


def test_junctions_and_routes_are_read(network):
    read = network(
        detectors=TWO,
        junctions="junction,road,position_km\nJ,I-5,1.5\n",
        routes="route_id,from_detector,to_detector\nR,A,B\n",
    )
    assert (read.junctions, read.routes) == ((Junction("J", "I-5", 1.5),), (Route("R", "A", "B"),))


def test_spellings_of_a_direction_are_one_carriageway(network):
    read = network(detectors=f"{HEADER}\nA,1,Northbound,1\nB,1,NB,2\nC,1,west,1\nD,2,e/b,1\n")
    senses = [(detector.direction, detector.ascending) for detector in read.detectors]
    assert senses == [("Northbound", True), ("Northbound", True), ("west", False), ("e/b", True)]


def test_ascending_holds_for_the_whole_carriageway(network):
    read = network(detectors=f"{HEADER},ascending\nA,1,N,1,\nB,1,N,2,FALSE\nC,1,inner,1,yes\n")
    assert [detector.ascending for detector in read.detectors] == [False, False, True]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"detectors": TWO + "A,I-5,N,3\n"}, "row 4: duplicate.*row 2"),
        ({"detectors": TWO + "C,I-5,inner,3\n"}, "row 4.*add a column ascending"),
        ({"detectors": TWO + "C,I-5,N,far\n"}, 'row 4: position_km "far"'),
        ({"detectors": TWO + "C,I-5,N,3,5\n"}, "row 4.*too many fields"),
        ({"detectors": TWO + ",I-5,N,3\n"}, "row 4: detector_id is empty"),
        ({"detectors": f"{HEADER},kind\nA,1,N,1,probe\n"}, "row 2: a probe without a length"),
        ({"detectors": f"{HEADER},kind\nA,1,N,1,radar\n"}, "row 2: unknown kind"),
        ({"detectors": f"{HEADER},ascending\nA,1,N,1,1\nB,1,N,2,0\n"}, "row 3: ascending differs"),
        ({"detectors": f"{HEADER},latitude,longitude\nA,1,N,1,-121,37\n"}, "row 2: latitude"),
        ({"detectors": HEADER}, "no rows"),
        ({"readings": "time"}, "no detectors table"),
        ({"detectors": TWO, "junctions": "junction,road,position_km\nJ,I-6,1\n"}, "junctions.csv, row 2"),
        ({"detectors": TWO, "routes": "route_id,from_detector,to_detector\nR,A,Z\n"}, "routes.csv, row 2"),
    ],
)
def test_one_fault_refuses_the_network(network, tables, message):
    with pytest.raises(InputError, match=message):
        network(**tables)


@pytest.mark.parametrize(("name", "count"), [("san-jose", 26), ("taiwan", 327), ("orange-county", 81)])
def test_real_networks_are_read(real_data, name, count):
    assert len(read_network(str(real_data / name), ReadOptions()).network.detectors) == count
