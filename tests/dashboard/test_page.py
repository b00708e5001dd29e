"""On the crossing, b3 halves its speed of 60 km/h from 17:00 to 18:00, in Taipei."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from dashboard.charts import SPEED_SCALE
from jobs.init import init as init_job
from sections.simulation.demo import TIMEZONE, demo_simulation
from tests.support.pages import colours_on_canvas, open_tab, traces, visit, wait_until_loaded
from tests.support.serving import running_site
from tests.support.stores import IDS, ingest, init
from tests.support.tables import detector, readings, times
from tests.support.traffic import cycle, load

HOSTILE = "<script>alert(1)</script>"
AT_30_KMH = (159, 28, 47)
"""A quarter of the way from the colour of 25 km/h to that of 45."""


@pytest.fixture(scope="module")
def site(evening_peak):
    with running_site(evening_peak, "2024-05-09T16:02+08:00") as site:
        yield site


def test_a_listed_bottleneck_leads_to_its_place_and_time_and_to_the_reason(page, site):
    visit(page, site)
    expect(page.locator("#issued")).to_contain_text("16:00 GMT+8")
    expect(page.locator("#warnings")).to_be_empty()
    assert AT_30_KMH not in colours_on_canvas(page)
    page.get_by_role("button", name=re.compile("B2 E, km 4.0.*17:00 to 18:00 · 3.0 km · 100% likely")).click()
    expect(page.locator(".readout")).to_contain_text("30 km/h")
    assert AT_30_KMH in colours_on_canvas(page)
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


def test_the_corridor_joins_the_measured_hours_to_the_forecast(page, site):
    heat = traces(visit(page, site, "view=corridor"))["heatmap"]
    assert (heat["x"][0], heat["x"][-1], heat["y"]) == ("13:00", "21:55", [-0.4, 1, 3, 6, 8.4])
    assert heat["z"][2] == [60] * 48 + [30] * 12 + [60] * 48
    page.locator(".nsewdrag").click(force=True)
    expect(page.locator("h1")).to_contain_text("B2 E, km 4.0")


def test_a_route_tells_when_to_leave_and_why_there_is_no_way(page, site, complaints):
    visit(page, site, "view=route&from=b2&to=b4&arrive=17:30")
    expect(page.locator(".tiles")).to_contain_text("Leave at 17:21")
    assert traces(page)["Forecast"]["y"][14] == 8.1
    page.get_by_label("End", exact=True).select_option("b1")
    expect(page.locator(".problem")).to_contain_text("b1 is upstream of b2")
    assert all("422" in each for each in complaints)
    complaints.clear()


def test_units_and_choices_live_in_the_url(page, site):
    visit(page, site, "detector=a3&ahead=60").get_by_role("button", name="mph").click()
    page.wait_for_url(re.compile("units=mph"))
    page.reload()
    expect(page.locator(".readout")).to_contain_text(re.compile("mile 3.7.*75 mph"))
    expect(page.locator("h1")).to_contain_text("17:00")
    expect(open_tab(page, "Detector").locator(".tiles")).to_contain_text("usually 75")


def test_a_click_counts_while_it_plays_and_the_choice_carries_to_other_views(page, site):
    visit(page, site).get_by_role("button", name="Play").click()
    page.wait_for_url(re.compile("ahead="))
    page.locator(".queues button").click(delay=400)
    expect(page.locator(".readout")).to_contain_text("B2 E, km 4.0")
    visit(page, site, "detector=a2")
    expect(open_tab(page, "Corridor").locator("h1")).to_have_text("A1 N")


def test_the_keyboard_moves_through_time_and_along_the_roads(page, site):
    visit(page, site).get_by_role("slider").press("End")
    expect(page.locator("h1")).to_contain_text("21:55")
    for key, place in [("Right", "A1 N, km 0.0"), ("Right", "A1 N, km 4.0"), ("Down", "B2 E, km 4.0")]:
        page.locator("canvas").press(f"Arrow{key}")
        expect(page.locator(".readout")).to_contain_text(place)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page).to_have_title("Detector · Roadcast")


@pytest.mark.parametrize(
    "query", ["view=__proto__&ahead=x&layout=map&zoom=-1", "view=detector&detector=gone"]
)
def test_a_mangled_url_still_leads_somewhere(page, site, query):
    expect(visit(page, site, query).locator("main")).to_contain_text(
        re.compile("Coming bottlenecks|Start this view")
    )


def test_the_demo_says_that_it_is_simulated(page, roadcast):
    with roadcast.workspace(create=True) as workspace:
        init_job(workspace, demo_simulation().network, TIMEZONE, None)
    with running_site(roadcast) as site:
        expect(visit(page, site).locator("#warnings")).to_contain_text("their traffic are simulated")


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
    with running_site(roadcast) as site:
        visit(page, site)
        for tab in ("Network", "Route", "Detector", "Corridor"):
            expect(open_tab(page, tab).locator("main")).to_contain_text(HOSTILE)
        page.locator(".nsewdrag").hover(force=True)
        expect(page.locator(".hoverlayer")).to_contain_text(name)
        assert page.locator("main script, main img, svg a").count() == 0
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
def test_the_scale_reads_with_any_colour_blindness(seen):
    linear = (np.array([list(bytes.fromhex(colour[1:])) for colour in SPEED_SCALE.values()]) / 255) ** 2.2
    colours = np.clip(linear @ np.array(seen).T, 0, 1)
    slow = np.array(list(SPEED_SCALE)) <= 85
    assert (np.diff(colours[slow] @ [0.2126, 0.7152, 0.0722]) > 0.02).all()
    apart = np.linalg.norm(colours[slow, None] ** (1 / 2.2) - colours[~slow] ** (1 / 2.2), axis=2)
    assert apart.min() > 0.25
