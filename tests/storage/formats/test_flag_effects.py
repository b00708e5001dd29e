import pytest

from storage.formats import ReadOptions, explain_unused_flags
from storage.formats.agencies.registry import FORMATS
from storage.formats.flag_effects import _AGENCY_FLAGS
from tests.support import stores
from tests.support.converting import converted

PLAIN = "time,detector_id,speed_kmh,step_min\n2024-03-04T08:00Z,007,80,5\n"
BARE = "time,detector_id,speed\n04/03/2024 08:05,007,50\n"
PEMS = "5 Minutes,Speed (mph),# Lane Points,% Observed\n03/24/2024 8:00,60,1,100\n"


@pytest.mark.parametrize(
    "flag",
    [
        *("--speed-unit mph", "--flow-unit per-hour", "--detector b", "--measure flow", "--step 15"),
        *("--date-order dmy", "--format pems", "--sites x", "--entry-code 1", "--precipitation-unit in"),
        *("--matrix m", "--lookup z", "--time 2024-01-01", "--road 5"),
    ],
)
def test_flag_without_effect_draws_a_warning(save, flag):
    rows, report = converted(save(PLAIN), *flag.split())
    assert rows == converted(save(PLAIN))[0]
    assert f"Warning: {flag.split()[0]} has no effect" in report


@pytest.mark.parametrize("flag", ["--stamp end", "--timezone UTC", "--speed-unit kmh", "--step 15"])
def test_agency_format_overrules_a_flag_with_a_warning(save, flag):
    rows, report = converted(save(PEMS), "--detector", "400001", *flag.split())
    assert rows[0]["time"] == "2024-03-24T08:00:00-07:00"
    assert report.count("Warning") == 1
    assert f"{flag.split()[0]} has no effect" in report
    assert "Caltrans PeMS" in report


def test_one_file_of_a_folder_that_uses_a_flag_is_enough(roadcast, tmp_path):
    stores.init(roadcast)
    flags = "--speed-unit", "mph", "--date-order", "dmy", "--timezone", "Europe/Paris"
    (tmp_path / "a.csv").write_text(PLAIN)
    assert roadcast.ok("ingest", tmp_path, *flags).err.count("has no effect") == 3
    (tmp_path / "b.csv").write_text(BARE)
    assert "has no effect" not in roadcast.ok("ingest", tmp_path, *flags).err


def test_init_reads_no_readings_so_their_flags_have_no_effect(save):
    files = [save("detector_id,road,direction,position_km\na,A1,N,0\n", "detectors.csv"), save(BARE)]
    options, given = ReadOptions("UTC", "mph", encoding="cp1252"), {"timezone", "speed_unit", "encoding"}
    assert explain_unused_flags(files, options, given, "run") == []
    (warning,) = explain_unused_flags(files, options, given, "init")
    assert warning.startswith("--speed-unit has no effect")


def test_every_format_lists_its_flags():
    assert _AGENCY_FLAGS.keys() == FORMATS.keys()
