import csv
import io
import re
from dataclasses import replace

import pytest

from sections.errors import InputError
from storage.formats import ReadOptions, read_network
from tests.support.commands import call

M05A = "TDCS_M05A_20240501_000000.csv"


def gantry_list(*gantries):
    records = "".join(
        f"<ETag><ETagGantryID>{name}</ETagGantryID><PositionLon>{longitude}</PositionLon>"
        f"<PositionLat>{latitude}</PositionLat><RoadSection><Start>Hill</Start><End>Port</End></RoadSection></ETag>"
        for name, latitude, longitude in gantries
    )
    return f"<ETagList><ETags>{records}</ETags></ETagList>"


def network_of(folder, text, *pairs):
    (folder / "ETag.xml").write_text(text)
    (folder / M05A).write_text("".join(f"2024/05/01 00:00,{pair},31,90,9\n" for pair in pairs))
    return read_network(str(folder), ReadOptions())


@pytest.fixture
def recorded(real_data):
    path = real_data / "feeds/samples/taiwan/ETag-2025-01-15.xml"
    pattern = r"(?s)<ETagGantryID>(\w+)<.*?<PositionLon>([\d.]+)<.*?<PositionLat>([\d.]+)<"
    found = re.findall(pattern, path.read_text(encoding="utf-8"))
    return path, {name: (float(latitude), float(longitude)) for name, longitude, latitude in found}


def test_list_adds_places_and_changes_nothing_else(real_data, recorded):
    path, places = recorded
    folder = str(real_data / "formats/taiwan")
    bare = read_network(folder, ReadOptions()).network.detectors
    placed = read_network(folder, ReadOptions(sites=str(path))).network.detectors
    assert tuple(replace(d, latitude=None, longitude=None, name=None) for d in placed) == bare
    for d in placed:
        assert (d.latitude, d.longitude) == places.get(d.detector_id[:8], (None, None))


def test_list_alone_converts_to_its_gantries(recorded):
    path, places = recorded
    rows = list(csv.DictReader(io.StringIO(call("convert", path).out)))
    assert {row["detector_id"] for row in rows} == {name for name in places if name[3].isdigit()}
    for row in rows:
        assert float(row["position_km"]) == int(row["detector_id"][3:7]) / 10
        assert float(row["latitude"]) == pytest.approx(places[row["detector_id"]][0], abs=1e-6)


def test_folder_with_only_the_list_has_gantries_as_loops(tmp_path):
    (tmp_path / "ETag.xml").write_text(gantry_list(("01F0017N", 25.1, 121.7)))
    (d,) = read_network(str(tmp_path), ReadOptions()).network.detectors
    assert (d.kind, d.road, d.position_km, d.latitude, d.name) == ("loop", "N1", 1.7, 25.1, "Hill - Port")


def test_unlisted_and_misplaced_gantries_have_no_coordinates(tmp_path):
    text = gantry_list(("01F0017N", 25.1, 121.7), ("01F0029N", 121.7, 25.1))
    found = network_of(tmp_path, text, "01F0017N,01F0005N", "01F0029N,01F0017N", "01F0061N,01F0029N")
    assert [d.latitude for d in found.network.detectors] == [25.1, None, None]
    assert "2 detectors have no coordinates in the list of gantries." in found.notes


def test_name_still_marks_an_estimated_length(tmp_path):
    (d,) = network_of(tmp_path, gantry_list(("03F0158S", 25, 121.6)), "03F0158S,05F0000S").network.detectors
    assert (d.latitude, d.name) == (25, "N3 to N5 (length estimated)")


def test_list_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"ETag\.xml.*cut short"):
        network_of(tmp_path, gantry_list(("01F0017N", 25.1, 121.7))[:-9], "01F0017N,01F0005N")
