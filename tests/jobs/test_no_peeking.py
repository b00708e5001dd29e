"""A forecast issued at T depends only on intervals that ended by T."""

from datetime import datetime, timedelta

import pytest

from tests.support.tables import detector, readings, times, write_folder
from tests.support.traffic import cycle, noisy_value, published_forecasts

LOOPS = [f"loop{number}" for number in range(8)]
DETECTORS = [
    *(detector(name, km) for km, name in enumerate(LOOPS)),
    detector("gate", 3.5, kind="gate"),
    detector("probe", 0, direction="S", kind="probe", length_km=5),
]
SETTINGS = "[partition]\nmax_local_detectors = 4\n[matching]\nglobal_keep = 4\nrematch_percentile = 50"
RAINY_DAYS = {2, 7, 9, 13}


def _loop_kmh(name, time):
    """The first three loops move together, and so do the other five."""
    return noisy_value("upstream" if name < "loop3" else "downstream", time)


def _load(roadcast, folder, until):
    """All that had ended by then."""

    def ended(step_min):
        return times("2024-05-01", until, step_min)

    # On the days that are forecast, the rain begins within the hour of the issue time.
    wet = [t for t in ended(60) if t.day in RAINY_DAYS or (t.day in (6, 15) and t.hour >= 16)]
    write_folder(
        folder,
        detectors=DETECTORS,
        readings=readings(LOOPS, ended(5), speed_kmh=_loop_kmh)
        + readings(["probe"], ended(15), speed_kmh=noisy_value)
        + readings(["gate"], ended(60), inflow=lambda _, t: 5000 if t.hour == 16 and t.day % 3 == 0 else 100),
        weather=[{"time": time, "precipitation_mm": 4 * (time in wet)} for time in ended(60)],
    )
    roadcast.configure(SETTINGS)
    roadcast.ok("init", folder, "--timezone", "UTC")
    roadcast.ok("ingest", folder)


@pytest.fixture(scope="module")
def hindsight(open_roadcast, tmp_path_factory):
    with open_roadcast() as roadcast:
        _load(roadcast, tmp_path_factory.mktemp("all"), "2024-05-18")
        roadcast.ok("daily", "--method", "mknn")
        yield roadcast


def test_long_section_is_cut_where_neighbours_correlate_least(hindsight):
    sections = hindsight.column(
        "SELECT array_agg(detector_id ORDER BY 1) FROM detectors WHERE kind = 'loop' GROUP BY local_section"
    )
    assert sorted(map(sorted, sections)) == [LOOPS[:3], LOOPS[3:]]


@pytest.mark.parametrize(
    "at",
    [
        pytest.param("2024-05-06 16:35Z", id="before the cuts have moved"),
        pytest.param("2024-05-08 00:00Z", id="as the cuts move"),
        pytest.param("2024-05-15 16:35Z", id="with thresholds"),
    ],
)
def test_cycle_is_the_same_without_later_data_and_without_daily(hindsight, roadcast, tmp_path, at):
    _load(roadcast, tmp_path, at)
    cycle(roadcast, at)
    cycle(hindsight, at)
    assert published_forecasts(roadcast, at) == published_forecasts(hindsight, at)


def test_store_that_grew_cycle_by_cycle_agrees_with_one_loaded_at_once(hindsight, roadcast, tmp_path):
    at = "2024-05-15 16:35Z"
    for days_before in (8, 1, 0):
        then = str(datetime.fromisoformat(at) - timedelta(days=days_before))
        _load(roadcast, tmp_path, then)
        roadcast.ok("daily", "--method", "analog")  # mknn's would calibrate ranges that the other store lacks
        # The last trips continue in the outlook, which only `daily` makes and the other store lacks.
        roadcast.sql("DELETE FROM internal.outlook_scenarios; DELETE FROM internal.outlook")
        cycle(roadcast, then)
    cycle(hindsight, at)
    assert published_forecasts(roadcast, at) == published_forecasts(hindsight, at)


def test_rain_counts_from_the_end_of_its_hour(hindsight):

    def matched_days(at):
        cycle(hindsight, at)
        query = "SELECT matched_date FROM matches WHERE issued_at = %s AND section_id = 'A1_S'"
        return {date.day for date in hindsight.column(query, at)}

    hindsight.configure(SETTINGS + "\nthreshold_days = 0")
    try:
        assert matched_days("2024-05-15 16:55Z") == {1, 8, 14}
        assert matched_days("2024-05-15 17:00Z") <= RAINY_DAYS | {6}
    finally:
        hindsight.configure(SETTINGS)
