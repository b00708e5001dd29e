"""On the crossing, b3 halves its speed of 60 km/h from 17:00 to 18:00, in Taipei."""

import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from dashboard.page import overview
from dashboard.page.colour_scales import SCALES
from jobs.init import init as init_job
from sections.demo_network import TIMEZONE, demo_simulation
from tests.support.pages import colours_on_canvas, open_tab, traces, visit, wait_until_loaded
from tests.support.serving import running_site
from tests.support.stores import IDS, ingest, init
from tests.support.tables import detector, readings, times
from tests.support.traffic import cycle, load

HOSTILE = "<script>alert(1)</script>"
AT_30_KMH = (159, 28, 47)
"""A quarter of the way from the colour of 25 km/h to that of 45."""
AT_120_KMH = (125, 182, 220)


@pytest.fixture(scope="module")
def site(evening_peak):
    with running_site(evening_peak, "2024-05-09T16:02+08:00") as site:
        yield site


def test_a_listed_bottleneck_leads_to_its_place_and_time_and_to_the_reason(page, site):
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    visit(page, site)
    expect(page.locator("#issued")).to_contain_text("16:00 GMT+8")
    expect(page.locator("#warnings")).to_be_empty()
    assert AT_30_KMH not in colours_on_canvas(page)
    page.get_by_role("button", name=re.compile("B2 E, km 4.0.*17:00 to 18:00 · 3.0 km · 100% likely")).click()
    expect(page.locator(".readout")).to_contain_text("30 km/h")
    assert AT_30_KMH in colours_on_canvas(page)
    # The schematic has zoomed to B2, so A1's 120 km/h is out of sight.
    assert AT_120_KMH not in colours_on_canvas(page)
    page.get_by_role("button", name="Show all").click()
    assert AT_120_KMH in colours_on_canvas(wait_until_loaded(page))
    assert not any("plotly" in url for url in fetched)
    page.get_by_role("link", name="Why?").click()
    drawn = traces(wait_until_loaded(page))
    assert [drawn["Forecast"][axis][48] for axis in "xy"] == ["17:00", 30]
    assert (drawn["Measured"]["y"][35:37], drawn["Usual"]["y"][48], drawn["Wed 8 May 2024"]["y"][48]) == (
        [60, None],
        30,
        30,
    )
    page.go_back()
    expect(page.locator(".readout")).to_contain_text("30 km/h")

    # The corridor joins the measured hours to the forecast.
    heat = traces(open_tab(page, "Corridor"))["heatmap"]
    assert (heat["x"][0], heat["x"][-1], heat["y"]) == ("13:00", "21:55", [-0.4, 1, 3, 6, 8.4])
    assert heat["z"][2] == [60] * 48 + [30] * 12 + [60] * 48
    page.locator(".nsewdrag").click(force=True)
    expect(page.locator("h1")).to_contain_text("B2 E, km 4.0")


def test_a_route_tells_when_to_leave_and_why_there_is_no_way(page, site, complaints):
    visit(page, site, "view=route&from=b2&to=b4&arrive=17:30&detector=a3&units=mph")
    expect(page.locator(".tiles")).to_contain_text("Leave at 17:21")
    assert traces(page)["Forecast"]["y"][14] == 8.1
    low, high = page.locator(".js-plotly-plot").first.evaluate("chart => chart.layout.yaxis.range")
    assert 4 < low < 8.1 < high < 9
    page.get_by_label("End", exact=True).select_option("b1")
    expect(page.locator(".problem")).to_contain_text("b1 is upstream of b2")
    # The chosen detector and the units carry over to another view.
    expect(open_tab(page, "Detector").locator(".tiles")).to_contain_text("usually 75")
    assert all("422" in each for each in complaints)
    complaints.clear()


def test_units_and_choices_live_in_the_url(page, site):
    visit(page, site, "detector=a3&ahead=60").get_by_role("button", name="mph").click()
    page.wait_for_url(re.compile("units=mph"))
    page.reload()
    expect(page.locator(".readout")).to_contain_text(re.compile("mile 3.7.*75 mph"))
    expect(page.locator("h1")).to_contain_text("17:00")
    expect(open_tab(page, "Corridor").locator("h1")).to_have_text("A1 N")


def test_the_keyboard_moves_through_time_and_along_the_roads_and_a_click_counts_while_it_plays(page, site):
    visit(page, site).get_by_role("slider").press("End")
    expect(page.locator("h1")).to_contain_text("21:55")
    for key, place in [("Right", "A1 N, km 0.0"), ("Right", "A1 N, km 4.0"), ("Down", "B2 E, km 4.0")]:
        page.locator("canvas").press(f"Arrow{key}")
        expect(page.locator(".readout")).to_contain_text(place)
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Why?")).to_be_focused()
    page.locator("canvas").press("Escape")
    page.get_by_role("button", name="Play", exact=True).click()
    expect(page.locator("h1")).to_contain_text("measured")
    page.locator(".queues button").click(delay=400)
    expect(page.locator(".readout")).to_contain_text("B2 E, km 4.0")


def test_a_mangled_url_still_leads_somewhere(page, site, complaints):
    visit(page, site, "view=__proto__&ahead=x&layout=map&zoom=-1&colour=__proto__&focus=gone&alert=7")
    expect(page.locator("main")).to_contain_text(re.compile('There is no alert "7".*Coming bottlenecks'))
    expect(visit(page, site, "detector=gone").locator("main")).to_contain_text('no loop or probe "gone"')
    assert complaints == []
    expect(visit(page, site, "cycle=2020-01-01T00:00Z").locator("main")).to_contain_text("no longer kept")
    page.get_by_role("link", name="Start this view afresh").click()
    expect(page.locator("main")).to_contain_text("Coming bottlenecks")
    assert all("404" in each for each in complaints)
    complaints.clear()


def test_the_demo_is_recognised(roadcast):
    with roadcast.workspace(create=True) as workspace:
        init_job(workspace, demo_simulation().network, TIMEZONE, None)
    with running_site(roadcast) as site:
        assert json.loads(site.fetch("page/network")[1])["is_demo"]


def test_the_demo_opens_at_its_worst_time_and_is_simulated_but_never_stale(page, evening_peak, monkeypatch):
    monkeypatch.setattr(overview, "is_demo", lambda *_: True)
    with running_site(evening_peak) as site:
        expect(visit(page, site).locator("h1")).to_contain_text("17:00")
        expect(page.locator("#warnings")).to_contain_text("their traffic are simulated")
        for tab in ("Operations", "Wall"):
            assert not re.search("stale| ago|stopped", open_tab(page, tab).inner_text("body"), re.I)
        page.close()


def test_it_fills_itself_when_the_first_forecast_comes_and_warns_when_that_is_stale(
    page, roadcast, complaints
):
    with running_site(init(roadcast), "2024-05-09T19:30Z") as site:
        expect(visit(page, site).locator("main")).to_contain_text(
            re.compile("No forecast yet.*4 detectors.*ingest")
        )
        expect(open_tab(page, "Operations").locator("main")).to_contain_text("Nothing is scored yet")
        open_tab(page, "Network")
        ingest(roadcast, readings(IDS, times("2024-05-08", "2024-05-09 16:00"), speed_kmh=30))
        cycle(roadcast, "2024-05-09 16:00")
        expect(page.locator("#warnings")).to_have_text(
            "This forecast is stale. It was issued 3 h 30 min ago."
        )
        assert AT_30_KMH in colours_on_canvas(wait_until_loaded(page))
        (roadcast.home / "zarr").rename(roadcast.home / "away")
        expect(open_tab(page, "Detector").locator(".problem")).to_contain_text(
            "cannot be read from the store"
        )
        assert traces(page)["Forecast"]["y"][-1] == 30
        assert complaints == []
    expect(page.locator("#warnings")).to_contain_text("This page is not up to date")
    page.close()
    complaints.clear()


def test_it_asks_for_the_token(page, evening_peak, complaints):
    with running_site(evening_peak, api_token="s3cret") as site:
        visit(page, site)
        for token, answer in [("wrong", "was not accepted"), ("s3cret", "Coming bottlenecks")]:
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("main")).to_contain_text(answer)
        assert "s3cret" not in page.url
        page.close()
    assert all("401" in each for each in complaints)
    complaints.clear()


def test_hostile_names_stay_text_across_a_clock_change(page, roadcast, tmp_path):
    ids = ['<img src=x onerror="alert(2)">', "a&b=%{y}/#"]
    name = '<a href="https://example.com">%{x}</a>'
    detectors = [
        detector(each, km, HOSTILE, name=name, latitude=52 + km / 111, longitude=5)
        for km, each in enumerate(ids)
    ]
    when = times("2024-10-25", "2024-10-27 00:30", zone="Europe/Amsterdam")
    rows = readings(ids, when, speed_kmh=lambda each, _: 30 if each == ids[0] else 100)
    load(roadcast, tmp_path, "Europe/Amsterdam", detectors=detectors, readings=rows)
    cycle(roadcast, "2024-10-27 00:30")
    roadcast.sql(
        """INSERT INTO internal.incidents (incident_id, starts_at, road, direction, position_km, description)
           VALUES (%s, '2024-10-27 00:20+02', %s, 'N', 0.5, %s)""",
        name,
        HOSTILE,
        name,
    )
    with running_site(roadcast) as site:
        visit(page, site)
        for tab in ("Network", "Route", "Detector", "Corridor"):
            expect(open_tab(page, tab).locator("main")).to_contain_text(HOSTILE)
        for target in (".nsewdrag", ".scatterlayer .point"):
            page.locator(target).hover(force=True)
            expect(page.locator(".hoverlayer")).to_contain_text(name)
        expect(page.locator(".hoverlayer")).to_contain_text("Incident")
        page.get_by_role("combobox", name="Find a place").fill("href")
        expect(page.locator("#found")).to_contain_text(name)
        assert page.locator("main script, main img, svg a, #found a").count() == 0
        assert len(set(traces(page)["heatmap"]["x"])) == 108
        page.close()


@pytest.mark.parametrize(
    "seen",
    # Machado, Oliveira and Fernandes (2009), at full severity: protanopia, deuteranopia and tritanopia.
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
)
@pytest.mark.parametrize("name", SCALES)
def test_each_scale_reads_with_any_colour_blindness(name, seen):
    worst_first = sorted(SCALES[name].items(), reverse=name == "chance")
    channels = np.array([list(bytes.fromhex(colour[1:])) for _, colour in worst_first]) / 255
    colours = np.clip(channels**2.2 @ np.array(seen).T, 0, 1)
    warm = channels[:, 0] > channels[:, 2]
    assert (np.diff(colours[warm] @ [0.2126, 0.7152, 0.0722]) > 0.02).all()
    apart = np.linalg.norm(colours[warm, None] ** (1 / 2.2) - colours[~warm] ** (1 / 2.2), axis=2)
    assert apart.min() > 0.25
