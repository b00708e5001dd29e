"""The page on a day with a crash: alerts, closures, replays, the street map and the wall.

A1 runs north in four probes of 4 km, at 100 km/h. Each day p4 slows to 45 km/h from 17:00 to 18:00. On the last day,
p2 runs at 25 km/h from 15:30 on. Cycles of 15:00 and 16:00 are kept, and the first is stored as release 0.1 stored it.
The alerts are inserted with SQL, so that these tests do not depend on how alerts are raised.
"""

import base64
import math
import re
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

import pytest
from playwright.sync_api import expect

from dashboard.server import listen
from jobs.cli.serving import serve_dashboard
from jobs.runtime.settings import Settings
from jobs.serve import ServeClock
from tests.support.loopback import Response, http_server
from tests.support.pages import colours_on_canvas, open_tab, traces, visit, wait_until_loaded
from tests.support.serving import Site, running_site
from tests.support.tables import detector, readings, times
from tests.support.traffic import cycle, load

NAMES = {"p1": "Zuid", "p2": "Café Brug", "p3": "Haven", "p4": "Noord"}
NOW = "2024-05-09T16:02Z"
AT_25 = (140, 16, 48)
"""The colour of 25 km/h, and of a quarter of the usual speed."""
AS_USUAL, FREE_FLOWING, INCIDENT_YELLOW = (211, 230, 242), (125, 182, 220), (255, 214, 51)
ONE_PIXEL = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)
THE_DAY = """
    UPDATE internal.speeds SET usual = NULL, free_flow = NULL WHERE issued_at = '2024-05-09 15:00Z';
    UPDATE internal.speeds SET congestion = array_fill(870, ARRAY[72]) WHERE issued_at = '2024-05-09 16:00Z';
    UPDATE internal.speeds s SET modelled_first = 48, modelled_stop = 60 FROM internal.detectors d
    WHERE s.detector_key = d.detector_key AND detector_id = 'p3' AND issued_at = '2024-05-09 16:00Z';
    DELETE FROM internal.alerts;
    DELETE FROM internal.bottlenecks WHERE issued_at = '2024-05-09 16:00Z';
    INSERT INTO internal.bottlenecks
    SELECT '2024-05-09 16:00Z', detector_key, first, stop, 4, delay, 1, usual, unusual, modelled
    FROM internal.detectors JOIN (VALUES ('p2', 0, 9, 7.2, 0, true, false), ('p4', 12, 24, 2.9, 2.9, false, false),
                                         ('p3', 48, 60, 9, 1, true, true))
        AS queues (detector_id, first, stop, delay, usual, unusual, modelled) USING (detector_id);
    INSERT INTO internal.alerts (alert_id, raised_at, seen_at, cleared_at, worst_extra_delay_min, detector_key,
        tail_key, extra_delay_min, queue_km, speed_kmh, usual_speed_kmh, expected_end_at, cause)
    SELECT id, raised::timestamptz, seen::timestamptz, cleared::timestamptz, 11, detector_key, detector_key, 7.2, 4,
           25, 100, '2024-05-09 16:45Z', cause
    FROM internal.detectors JOIN (VALUES
        (1, 'p1', '2024-05-09 14:50Z', '2024-05-09 15:10Z', '2024-05-09 15:20Z', NULL),
        (2, 'p2', '2024-05-09 15:40Z', '2024-05-09 16:00Z', NULL, 'Crash <b>two</b> cars'))
        AS alerts (id, detector_id, raised, seen, cleared, cause) USING (detector_id);
    INSERT INTO internal.incidents (incident_id, starts_at, road, direction, position_km)
    VALUES ('crash', '2024-05-09 15:30Z', 'A1', 'N', 7);
    INSERT INTO internal.closures (closure_id, starts_at, ends_at, road, direction, position_km, lanes_closed,
        known_from, description)
    VALUES ('works', '2024-05-09 20:00Z', '2024-05-09 21:00Z', 'A1', 'N', 11.5, 2, '2024-05-01Z', 'Resurfacing')"""


@pytest.fixture(scope="module")
def crash(open_roadcast, tmp_path_factory):
    def speed_kmh(name, time):
        if name == "p2" and (time.day, time.hour, time.minute) >= (9, 15, 30):
            return 25
        return 45 if name == "p4" and time.hour == 17 else 100

    detectors = [
        detector(each, 4 * i, kind="probe", length_km=4, name=name, latitude=52 + 4 * i / 111, longitude=5)
        for i, (each, name) in enumerate(NAMES.items())
    ]
    rows = readings(list(NAMES), times("2024-05-06", "2024-05-09 16:00"), speed_kmh=speed_kmh)
    with open_roadcast() as roadcast:
        load(roadcast, tmp_path_factory.mktemp("crash"), detectors=detectors, readings=rows)
        cycle(roadcast, "2024-05-09 15:00")
        cycle(roadcast, "2024-05-09 16:00")
        roadcast.sql(THE_DAY)
        yield roadcast


@contextmanager
def served_on(port, roadcast, now, **settings):
    """Serve on a given port, as a server that is restarted does."""
    with roadcast.workspace() as workspace, listen("127.0.0.1", port) as listener:
        workspace.settings = replace(workspace.settings, **settings)
        with serve_dashboard(workspace, ServeClock(datetime.fromisoformat(now).timestamp(), 0), listener):
            yield listener.getsockname()[1]


def test_unusual_queues_come_first_and_any_place_time_or_cycle_can_be_looked_at(page, crash):
    with running_site(crash, NOW) as site:
        visit(page, site, "alert=2")
        readout, slider = page.locator(".readout"), page.get_by_role("slider")
        # The probe p2 runs from km 4 to km 8, and is known by its start, as in the API.
        alert = r"A1 N, km 4\.0\+7\.2 min.*Alert.*Crash <b>two</b> cars.*expected to end at 16:45.*25 km/h, usually 100"
        modelled = r"A1 N, km 8\.0\+8\.0 min.*Modelled.*2 lanes closed: Resurfacing.*20:00 to 21:00"
        expect(page.locator(".queues button")).to_have_text([*map(re.compile, (alert, modelled, "km 12.0"))])
        expect(page.locator(".queues .unusual")).to_have_count(2)
        expect(readout).to_contain_text(
            re.compile("Café Brug.*87% chance of congestion.*Incident From 15:30")
        )
        assert INCIDENT_YELLOW in colours_on_canvas(page)

        page.locator(".queues button").nth(1).click()
        expect(readout).to_contain_text(re.compile("Haven.*, modelled.*2 lanes closed"))
        page.locator(".queues button").first.click()

        slider.fill("-7")
        expect(readout).to_contain_text("100 km/h, measured")
        assert not {AT_25, INCIDENT_YELLOW} & colours_on_canvas(page)
        slider.fill("-6")
        expect(readout).to_contain_text("25 km/h, measured")
        for name, shown in (("free", {FREE_FLOWING}), ("usual", {AT_25, AS_USUAL})):
            page.get_by_label("Colour", exact=True).select_option(name)
            assert shown <= colours_on_canvas(wait_until_loaded(page))

        search = page.get_by_role("combobox", name="Find a place")
        for text, place in (("haven", "km 8.0"), ("CAFE", "km 4.0"), ("a1 13", "km 12.0"), ("p1", "km 0.0")):
            search.fill(text)
            search.press("Enter")
            expect(readout).to_contain_text(place)

        # An alert that has cleared is replayed. The cycle of 15:00 did not foresee the crash.
        visit(page, site, "alert=1")
        expect(page.locator(".problem")).to_contain_text("cleared at 15:20")
        expect(readout).to_contain_text("Zuid")
        page.wait_for_url(re.compile("cycle=2024-05-09T15:00Z"))
        slider.fill("8")
        page.get_by_label("Colour", exact=True).select_option("usual")
        wait_until_loaded(page)
        assert [AT_25 in colours_on_canvas(page, picture) for picture in (0, 1)] == [False, True]
        open_tab(page, "Corridor")
        forecast, happened = traces(page), traces(page, 1)
        assert [drawn["heatmap"]["z"][1][36 + 8] for drawn in (forecast, happened)] == [100, 25]
        assert [(forecast[kind]["x"], forecast[kind]["y"]) for kind in ("incident", "closure")] == [
            (["15:30"], [7]),
            (["20:00"], [11.5]),
        ]
        page.get_by_role("button", name="Later forecast").click()
        expect(page.locator("#issued")).to_contain_text("16:00")
        page.get_by_role("button", name="Back to the newest").click()
        expect(page.locator(".chart:visible")).to_have_count(1)
        page.close()


def tile_of(latitude, longitude, zoom):
    """Return the path of the tile that holds a place, by the formula of the XYZ scheme."""
    north = math.asinh(math.tan(math.radians(latitude))) / math.pi
    return f"/{zoom}/{int((longitude + 180) / 360 * 2**zoom)}/{int((1 - north) / 2 * 2**zoom)}.png"


def test_the_wall_tours_on_streets_and_outlasts_its_servers(page, crash, complaints):
    tile = Response(ONE_PIXEL, headers={"Content-Type": "image/png", "Access-Control-Allow-Origin": "*"})
    stop, credit, warnings = (page.locator(each) for each in (".stop", ".credit", "#warnings"))
    page.set_viewport_size({"width": 800, "height": 450})
    page.clock.install(time=1_000_000)
    page.clock.pause_at(1_003_600)
    with served_on(0, crash, NOW) as port:
        site = Site(f"http://127.0.0.1:{port}/")
        expect(visit(page, site, "view=wall").locator("h1")).to_have_text("2 unusual queues")
        for caption in ("km 4.0.*At 16:00", "km 8.0.*Forecast for 20:25", "Whole network"):
            page.clock.fast_forward(12_000)
            expect(stop).to_contain_text(re.compile(caption))
        assert complaints == []
    page.clock.resume()
    page.clock.fast_forward(4000)
    expect(warnings.locator(".grave")).to_contain_text("This page is not up to date")
    expect(page.locator(".queues")).to_contain_text("Alert")

    # The server comes back later, and with tiles, which only a reloaded page may fetch.
    with http_server(lambda _: Response(status=503, headers=tile.headers)) as tiles:
        streets = {"tile_url": tiles.url + "/{z}/{x}/{y}.png", "tile_attribution": "© <i>Maps</i>"}
        with served_on(port, crash, "2024-05-09T16:40Z", **streets):
            with page.expect_response(re.compile("view=wall")) as reloaded:
                page.clock.fast_forward(4000)
            policy = reloaded.value.headers["content-security-policy"]
            assert set(re.findall(r"\w+://[^ ;]+|\*", policy)) == {tiles.url}
            expect(warnings).to_have_text("This forecast is stale. It was issued 40 min ago.")
            expect(credit).to_have_text("The street map cannot be loaded")
            assert INCIDENT_YELLOW in colours_on_canvas(page)
            tiles.answer = lambda _: tile
            page.clock.fast_forward(60_000)
            expect(credit).to_have_text("© <i>Maps</i>")
            assert {request.path for request in tiles.requests} & {tile_of(52.06, 5, z) for z in range(9, 15)}
            context = page.locator(".maplibregl-canvas").evaluate_handle(
                "canvas => canvas.getContext('webgl2')"
            )
            page.keyboard.press("Escape")
            expect(page.locator(".lists")).to_be_visible()
            assert context.evaluate("context => context.isContextLost()")
            page.close()
    assert all(re.search("ERR_CONNECTION|503", each) for each in complaints)
    complaints.clear()


@pytest.mark.parametrize(
    "url",
    [
        "https://tiles.example.org/{z}/{x}.png",
        "https://{s}.example.org/{z}/{x}/{y}.png",
        "https://example.org; script-src */{z}/{x}/{y}.png",
        "https://me:s3cret@example.org/{z}/{x}/{y}.png",
        "file:///tiles/{z}/{x}/{y}.png",
    ],
)
def test_a_tile_url_needs_its_placeholders_and_one_plain_host(url):
    with pytest.raises(ValueError, match="tile_url must be like") as refusal:
        Settings(tile_url=url)
    assert "s3cret" not in str(refusal.value)
