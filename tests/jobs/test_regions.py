from tests.support.tables import write_folder
from tests.support.traffic import CROSSING

SIZES = "SELECT count(*) FROM detectors GROUP BY region"


def test_regrouping_is_shown_and_outlasts_another_init(roadcast, tmp_path):
    roadcast.ok("init", write_folder(tmp_path, **CROSSING), "--timezone", "UTC")
    assert "region-1: 8 detectors" in roadcast.ok("regions", "--count", "1").out
    shown = roadcast.ok("regions", "--count", "4").out
    roadcast.ok("init", tmp_path)
    assert roadcast.column(SIZES) == [2, 2, 2, 2]
    assert roadcast.ok("regions").out == shown
    for count in (0, 5):
        assert "Choose from 1 to 4" in roadcast.refused("regions", "--count", count)


def test_regions_that_the_user_named_are_kept(roadcast, tmp_path):
    detectors = [
        row | {"region": {"A1": "north", "B2": "east"}[row["road"]]} for row in CROSSING["detectors"]
    ]
    roadcast.ok("init", write_folder(tmp_path, **CROSSING | {"detectors": detectors}), "--timezone", "UTC")
    assert "east: 4 detectors; north: 4 detectors" in roadcast.ok("regions").out
