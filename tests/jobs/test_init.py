import pytest

from tests.support.stores import (
    IDS,
    LOOPS,
    day_versions,
    distinct_speed,
    ingest,
    init,
    reading_cells,
    stored_cells,
    write_input_file,
    zarr_files,
)
from tests.support.tables import detector, readings, times, write_folder

HISTORY = readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=distinct_speed)
UNNAMED = [detector(name, km) for km, name in enumerate(IDS)]
NAMED = [
    loop | {"local_section": f"{loop['global_section']} run", "region": f"{loop['global_section']} office"}
    for loop in LOOPS
]


def state(roadcast):
    tables = ("internal.store", "internal.detectors", "internal.routes", "internal.groups", "holidays")
    return (
        zarr_files(roadcast),
        day_versions(roadcast),
        [roadcast.sql(f"SELECT * FROM {t} ORDER BY 1") for t in tables],
    )


@pytest.mark.parametrize("detectors", [UNNAMED, NAMED], ids=["found", "named"])
def test_init_again_changes_nothing(new_roadcast, tmp_path, detectors):
    roadcast, folder = new_roadcast(migrated=False), write_folder(tmp_path, detectors=detectors)
    roadcast.ok("init", folder, "--timezone", "UTC", "--country", "US")
    ingest(roadcast, HISTORY)
    before = state(roadcast)
    for arguments in ([folder, "--timezone", "UTC", "--country", "us"], [folder], []):
        roadcast.ok("init", *arguments)
        assert state(roadcast) == before


def test_users_name_their_own_sections_regions_and_routes(roadcast, tmp_path):
    routes = [{"route_id": "commute", "from_detector": "a", "to_detector": "c", "name": "To work"}]
    roadcast.ok("init", write_folder(tmp_path, detectors=NAMED, routes=routes), "--timezone", "UTC")
    assert roadcast.sql(
        "SELECT local_section, global_section, region FROM detectors ORDER BY position_km"
    ) == [
        *[("west run", "west", "west office")] * 2,
        *[("east run", "east", "east office")] * 2,
    ]
    assert roadcast.sql("SELECT route_id, name FROM routes") == [("commute", "To work")]


def test_a_route_that_cannot_be_driven_leaves_the_network_as_it_was(roadcast, tmp_path):
    before = state(init(roadcast))
    routes = [{"route_id": "backwards", "from_detector": "c", "to_detector": "a"}]
    assert '"backwards"' in roadcast.refused("init", write_folder(tmp_path, detectors=NAMED, routes=routes))
    assert state(roadcast) == before


def test_history_follows_detectors_that_move_retire_and_return(roadcast, tmp_path):
    ingest(init(roadcast), HISTORY)
    before = day_versions(roadcast)
    a, b, c, _ = LOOPS
    altered = [detector("new", 0, global_section="west"), a, b | {"global_section": "east"}, c]
    assert "1 added, 1 retired, 1 moved" in roadcast.ok("init", write_folder(tmp_path, detectors=altered)).out
    assert roadcast.column("SELECT detector_id FROM detectors ORDER BY position_km") == ["new", "a", "b", "c"]
    assert day_versions(roadcast).keys() == before.keys()
    assert not day_versions(roadcast).items() & before.items()
    live = readings(["new", *IDS], times("2024-05-06 09:00", "2024-05-06 09:10"), speed_kmh=distinct_speed)
    ingest(roadcast, live)
    assert stored_cells(roadcast) == reading_cells(HISTORY + live)
    assert stored_cells(init(roadcast)) == reading_cells(HISTORY + live)


def test_new_regions_move_no_data(roadcast):
    ingest(init(roadcast), HISTORY)
    before = zarr_files(roadcast)
    init(roadcast, detectors=[loop | {"region": "capital"} for loop in LOOPS])
    assert roadcast.column("SELECT DISTINCT region FROM detectors") == ["capital"]
    assert zarr_files(roadcast) == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "Pass --timezone"),
        (["--timezone", "Asia/Taipai"], "such as Asia/Taipei"),
        (["--timezone", "PST"], "such as America/Los_Angeles"),
        (["--timezone", "UTC", "--country", "XX"], 'no holidays are known for "XX"'),
    ],
)
def test_a_wrong_zone_or_country_makes_no_store(roadcast, flags, words):
    assert words in roadcast.refused("init", *flags)
    assert (roadcast.sql("SELECT * FROM internal.store"), zarr_files(roadcast)) == ([], {})


def test_the_zone_can_be_corrected_only_until_there_are_readings(roadcast):
    init(roadcast, "Asia/Tokyo").ok("init", "--timezone", "Asia/Taipei")
    ingest(roadcast, HISTORY)
    assert "are in Asia/Taipei" in roadcast.refused("init", "--timezone", "UTC")


def test_a_new_country_replaces_the_old_ones_holidays_and_keeps_the_users(roadcast):
    roadcast.ok("init", "--timezone", "UTC", "--country", "US")
    ingest(roadcast, [{"date": "2024-07-20", "name": "Town fair"}])
    july = "SELECT extract(day FROM date) FROM holidays WHERE date::text LIKE '2024-07%' ORDER BY 1"
    assert roadcast.column(july) == [4, 20]
    roadcast.ok("init", "--country", "FR")
    assert roadcast.column(july) == [14, 20]


def test_a_store_of_another_database_is_left_alone(roadcast, new_roadcast):
    ingest(init(roadcast), HISTORY)
    before, other = zarr_files(roadcast), init(new_roadcast())
    for command in (
        ["init"],
        ["ingest", write_input_file(other, HISTORY)],
        ["export", "--out", other.home / "x.csv"],
    ):
        assert "another database" in other.refused(*command, "--store-url", roadcast.home / "zarr")
    assert zarr_files(roadcast) == before


def test_a_mistyped_store_url_does_not_start_a_second_store(roadcast, tmp_path):
    ingest(init(roadcast), HISTORY)
    assert "ROADCAST_STORE_URL" in roadcast.refused("init", "--store-url", tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
