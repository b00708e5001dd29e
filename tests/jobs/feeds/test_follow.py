"""`follow`, against agencies on loopback. benchmarks/live/day.py runs the same stories for a whole day."""

import gzip
import re
from itertools import pairwise

import pytest

from tests.support.agencies import Minnesota, MovedClock, Recorded, Taiwan, seconds
from tests.support.following import (
    assert_holds_minnesota,
    assert_holds_taiwan,
    assert_same_forecast,
    at,
    run_until,
    stored,
    write_sent_files,
)
from tests.support.loopback import NOT_FOUND, Response
from tests.support.serving import chromium, running_site

PAIRS = ("01F0005S-01F0017S", "01F0017S-01F0029S", "01F0029S-01F0061S")
ERROR_PAGE = Response(b"<html><title>Maintenance</title></html>")


def taiwan_rows(time_s):
    return [
        (pair, 60 + (time_s // 300 * 7 + n) % 41, 50 + time_s // 300 % 30) for n, pair in enumerate(PAIRS)
    ]


def follower(roadcast, web, agency, name, *flags):
    """Return a function that runs `follow` until a time."""
    arguments = ["follow", name, "--base-url", web(agency).url, "--method", "pretrained", *flags]
    return lambda until_s, **options: run_until(roadcast, agency.clock, until_s, *arguments, **options)


@pytest.mark.long
def test_taiwan_with_an_outage_late_and_revised_files_and_a_restart(new_roadcast, web, tmp_path):
    midnight_s, roadcast = seconds("2024-05-08 00:00+08"), new_roadcast()
    start_s = midnight_s + 4 * 3600
    agency = Taiwan(MovedClock(start_s), rows_at=taiwan_rows, delay_s=27 * 60)
    agency.outages[range(start_s + 1500, start_s + 2100)] = ERROR_PAGE
    agency.late_s[start_s - 1800], agency.provisional_s[start_s - 900] = 1200, 400
    follow, errors = follower(roadcast, web, agency, "taiwan", "--history-days", "2"), set()
    log = follow(
        start_s + 2400, each_minute=lambda: errors.update(roadcast.column("SELECT error FROM feeds"))
    ).err
    assert "the history of 2024-05-07 is stored; 1 day to go" in log
    assert any("Maintenance" in (error or "") for error in errors)
    first_cycle, first_history = roadcast.sql(
        "SELECT (SELECT min(finished_at) FROM cycles), min(ingested_at) FROM ingests WHERE file LIKE '%.tar.gz'"
    )[0]
    assert first_cycle < first_history
    agency.clock.at_s += 600
    follow(stop_s := start_s + 2 * 3600 + 30)
    assert_holds_taiwan(roadcast, agency, midnight_s - 2 * 86_400, start_s + 5400)
    assert min(later - earlier for (earlier, _), (later, _) in pairwise(agency.asked)) > 40
    assert sum(".tar.gz" in path for path, _ in agency.sent) == 2
    assert roadcast.sql(
        "SELECT max(issued_at), count(*) FILTER (WHERE status <> 'complete') FROM cycles"
    ) == [(at(stop_s - 30), 0)]
    files, _ = write_sent_files(agency, tmp_path)
    assert_same_forecast(roadcast, new_roadcast(), files[0], files)


def test_minnesota_with_an_outage_a_restart_and_the_clocks_going_back(new_roadcast, web, tmp_path):
    roadcast, start_s = new_roadcast(), seconds("2018-11-04 00:36-05")
    agency = Minnesota(MovedClock(start_s))
    agency.outages[range(start_s + 300, start_s + 1000)] = Response(
        status=503, headers={"Retry-After": "100"}
    )
    follow = follower(roadcast, web, agency, "mndot", "--road", "I-94", "--history-days", "1")
    follow(seconds("2018-11-04 00:58-05"))
    agency.clock.at_s = seconds("2018-11-04 01:49-05")
    follow(seconds("2018-11-04 01:06-06"))
    follow(seconds("2018-11-04 01:11-06"))
    assert_holds_minnesota(roadcast, agency, seconds("2018-11-03 00:00-05"), seconds("2018-11-04 01:00-05"))
    assert_holds_minnesota(roadcast, agency, seconds("2018-11-04 01:50-05"), seconds("2018-11-04 01:10-06"))
    in_outage = [
        time_s for time_s, path in agency.asked if "stat_" in path and 300 <= time_s - start_s < 1000
    ]
    assert min(later - earlier for earlier, later in pairwise(in_outage)) >= 100
    assert roadcast.column("SELECT error FROM feeds") == [None, None]


def test_a_back_fill_resumes_within_a_day_and_live_polls_go_on_while_it_fails(roadcast, web):
    start_s = seconds("2018-10-11 00:06-05")
    agency, is_broken = Minnesota(MovedClock(start_s)), True
    server = web(
        lambda request: (
            Response(status=500) if is_broken and "detector=22" in request.path else agency(request)
        )
    )
    arguments = [
        "follow",
        "mndot",
        "--base-url",
        server.url,
        "--history-days",
        "1",
        "--method",
        "persistence",
    ]
    run_until(roadcast, agency.clock, start_s + 120, *arguments)
    assert roadcast.sql(
        "SELECT error LIKE '%mayfly%500%', history_days_left, data_until FROM feeds WHERE name = 'mndot'"
    ) == [(True, 1, at(start_s + 240))]
    assert roadcast.column("SELECT count(*) FROM cycles") == [0]
    is_broken = False
    run_until(roadcast, agency.clock, start_s + 240, *arguments)
    history = [path for path, _ in agency.sent if "mayfly" in path]
    assert len(history) == len(set(history)) == 12
    assert roadcast.sql("SELECT error, history_days_left FROM feeds") == [(None, 0)] * 2
    assert_holds_minnesota(roadcast, agency, start_s - 360 - 86_400, start_s - 360)


def test_a_garbled_day_is_fetched_again_and_a_lane_that_is_always_refused_is_left_out(roadcast, web):
    start_s = seconds("2018-10-11 00:06-05")
    agency, garbled = Minnesota(MovedClock(start_s)), [Response(b"[1, 2, oops]")]

    def answer(request):
        if "detector=32" in request.path:
            return Response(status=400)
        return garbled.pop() if garbled and "date=20181010" in request.path else agency(request)

    flags = ["--base-url", web(answer).url, "--history-days", "1", "--method", "persistence"]
    log = run_until(roadcast, agency.clock, start_s + 60, "follow", "mndot", *flags).err
    assert "2018-10-10 cannot be read, and is tried again" in log
    assert "20181010/32.counts.json is left out" in log
    agency.clock.at_s += 3600
    run_until(roadcast, agency.clock, agency.clock.at_s + 60, "follow", "mndot", *flags)
    noon_s = start_s - 360 - 12 * 3600
    assert stored(roadcast, "flow")[noon_s, "S1"] == agency.five_minutes(1, noon_s)[0]
    assert (noon_s, "S3") in stored(roadcast, "flow")


def test_a_changed_station_list_is_picked_up_and_a_gutted_one_is_not(roadcast, web, monkeypatch):
    monkeypatch.setattr("jobs.feeds.station_list._REFRESH_S", 60)
    agency = Minnesota(MovedClock(start_s := seconds("2018-10-11 12:00-05")))
    follow = follower(roadcast, web, agency, "mndot", "--history-days", "0")
    agency.incidents = (
        "<incident name='7' event_type='INCIDENT_CRASH' event_date='Thu Oct 11 11:50:00 CDT 2018' "
        "road='I-94' dir='EB' lon='-93.28' lat='45' impact='.!..'/>"
    )
    follow(start_s + 120)
    assert roadcast.sql("SELECT closure_id, road, direction, lanes_closed FROM closures") == [
        ("7", "I-94", "E", "1")
    ]
    agency.stations = (2, 3, 4)
    follow(start_s + 420)
    assert roadcast.column("SELECT detector_id FROM detectors ORDER BY 1") == ["S2", "S3", "S4"]
    assert {name for _, name in stored(roadcast, "flow")} == {"S1", "S2", "S3", "S4"}
    agency.stations = (2,)
    follow(start_s + 540)
    assert roadcast.column("SELECT count(*) FROM detectors") == [3]
    assert "lacks 2 of the store's 3 detectors" in roadcast.column("SELECT error FROM feeds ORDER BY name")[0]


def test_minnesotas_recorded_replies_give_a_forecast_of_one_road(roadcast, web, real_data):
    folder, start_s = real_data / "feeds" / "samples" / "mndot", seconds("2018-10-11 17:49-05")
    replies = {
        f"/iris_xml/{name}.xml.gz": next(folder.glob(f"{name}*"))
        for name in ("metro_config", "stat_sample", "incident")
    }
    agency = Recorded(MovedClock(start_s), replies=replies)
    follower(roadcast, web, agency, "mndot", "--road", "I-394", "--history-days", "0")(start_s + 120)
    raw = gzip.decompress(replies["/iris_xml/stat_sample.xml.gz"].read_bytes()).decode()
    mph = {name: int(speed) for name, speed in re.findall(r"sensor='(\w+)' flow='\d+' speed='(\d+)'", raw)}
    names = set(roadcast.column("SELECT detector_id FROM detectors WHERE road = 'I-394'")) & mph.keys()
    expected = {(start_s - 240, name): mph[name] * 1.609344 for name in names}
    assert len(names) > 20
    assert stored(roadcast, "speed_kmh") == pytest.approx(expected, abs=0.011)
    assert names <= set(roadcast.column("SELECT detector_id FROM latest_speed_forecasts"))


def test_ndws_recorded_replies_give_a_forecast_and_the_page_shows_its_credit_and_its_failure(
    roadcast, web, real_data
):
    folder, start_s = real_data / "feeds" / "samples" / "ndw", seconds("2026-10-16 09:59Z")
    replies = {
        "/snelheden_en_intensiteiten_meetgegevens.xml.gz": next(folder.glob("v3-measurements*")),
        "/snelheden_en_intensiteiten_configuratie_meetlocaties.xml.gz": next(folder.glob("v3-sites*")),
        "/actueel_beeld.xml.gz": folder / "srti-v3.xml",
    }
    agency = Recorded(MovedClock(start_s), {range(start_s + 60, start_s + 999): ERROR_PAGE}, replies=replies)
    follower(roadcast, web, agency, "ndw")(start_s + 120)
    assert roadcast.column("SELECT status FROM cycles") == ["complete"]
    assert roadcast.column("SELECT holds FROM ingests WHERE file LIKE '%beeld%'") == [
        "closures and incidents"
    ]
    with running_site(roadcast, "2026-10-16 10:01Z") as site, chromium() as browser:
        page = browser.new_page()
        page.goto(site.url + "?view=operations")
        page.get_by_text('HTML page titled "Maintenance"').first.wait_for()
        assert "The feed ndw is failing." in page.inner_text("#warnings")
        assert "Nationaal Dataportaal Wegverkeer" in page.inner_text("#credits")


@pytest.mark.parametrize("name", ["mndot", "taiwan", "ndw"])
def test_an_agency_that_fails_at_the_first_start_is_named(roadcast, web, name):
    result = roadcast("follow", name, "--base-url", web(lambda _: ERROR_PAGE).url, "--port", "0")
    assert (result.status, "Maintenance" in result.err) == (1, True)


def test_follow_refuses_a_bad_base_url_and_a_store_of_another_zone(evening_peak, web):
    server = web(lambda _: NOT_FOUND)
    assert "--base-url" in evening_peak.refused("follow", "ndw", "--base-url", "127.0.0.1")
    assert "Asia/Taipei" in evening_peak.refused("follow", "ndw", "--base-url", server.url, "--port", "0")
    assert not server.requests
