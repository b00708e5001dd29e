"""The demand view, its routes and its reports, on Chicago's trips of two months."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.pages import open_tab, traces, visit, wait_until_loaded
from tests.support.serving import running_site
from tests.support.stores import write_input_file

AT = "2019-09-27T17:00:00-05:00"


@pytest.fixture(scope="module")
def chicago(open_roadcast, real_data):
    files = [real_data / f"chicago-trips/2019-{month}.parquet" for month in ("08", "09")]
    with open_roadcast() as roadcast:
        roadcast.ok("demand", "ingest", *files, "--timezone", "America/Chicago", "--country", "US")
        roadcast.ok("demand", "forecast", "--at", AT)
        with running_site(roadcast, AT) as site:
            yield roadcast, site


def test_the_api_gives_what_sql_does(chicago):
    roadcast, site = chicago
    pairs = site.api("demand/forecasts", origin="8", target_time="18:00", limit=3)["pairs"]
    query = """SELECT origin, destination, trips, usual_trips FROM latest_od_forecasts
               WHERE origin = '8' AND target_time = issued_at + interval '1 hour' ORDER BY trips DESC LIMIT 3"""
    assert [tuple(pair.values()) for pair in pairs] == roadcast.sql(query)
    query = """SELECT origin, destination FROM latest_od_forecasts
               GROUP BY 1, 2 ORDER BY abs(sum(trips - usual_trips)) DESC"""
    assert [tuple(pair.values())[:2] for pair in site.api("demand/changes")["pairs"]] == roadcast.sql(query)[
        :20
    ]
    first = site.api("demand/totals")["totals"][0]
    entries = [each["entries"] for each in site.api("demand/zones")["zones"] if each["target_time"] == AT]
    assert (len(entries), sum(entries)) == (77, pytest.approx(first["trips"], abs=0.1))
    assert "no zone" in site.api("demand/zones", 404, zone="99")["detail"]
    assert "every 60 minutes" in site.api("demand/forecasts", 404, target_time="18:30")["detail"]


@pytest.mark.parametrize("width", [1280, 360])
def test_a_home_without_detectors_opens_on_its_demand(page, chicago, width):
    page.set_viewport_size({"width": width, "height": 800})
    lines = traces(visit(page, chicago[1]))
    assert page.locator("nav a").all_inner_texts() == ["Demand", "Operations"]
    assert (lines["Forecast"]["x"][7], lines["Forecast"]["y"][7]) == (
        "17:00",
        pytest.approx(lines["Usual"]["y"][7], rel=0.3),
    )
    assert (len(traces(page, 1)["heatmap"]["z"]), page.evaluate("document.documentElement.scrollWidth")) == (
        77,
        width,
    )
    page.get_by_role("button", name="Against usual").click()
    page.get_by_label("From", exact=True).select_option("8")
    assert traces(wait_until_loaded(page))["Forecast"]["x"][0] == "17:00"
    assert traces(page, 1)["heatmap"]["zmin"] < 0
    expect(open_tab(page, "Operations").locator(".tiles")).to_contain_text("O-D forecast")


def test_a_zones_name_stays_text(page, roadcast):
    name = "<img src=x onerror=alert(1)>"
    rows = [
        {"date": f"2024-05-0{day}", "origin": name, "destination": "b", "trips": day**2}
        for day in range(1, 9)
    ]
    roadcast.ok("demand", "ingest", write_input_file(roadcast, rows), "--timezone", "UTC")
    roadcast.ok("demand", "forecast")
    with running_site(roadcast) as site:
        expect(visit(page, site).locator(".side")).to_contain_text(name)
        expect(page.locator("#warnings")).to_contain_text("stale")
        page.close()


def test_od_analog_beats_the_weekly_mean_and_both_reports_draw(page, chicago, tmp_path, monkeypatch):
    # This sample feeds only the chart of errors by length of history. The scores are of the whole week.
    monkeypatch.setattr("jobs.demand.backtest._HISTORY_SAMPLE_SIZE", 3)
    week = ["--from", "2019-09-23", "--to", "2019-09-29"]
    scores = chicago[0].ok("demand", "backtest", *week, "--report", tmp_path / "backtest.html").out
    for title in ("Total MAPE in", "Pair WMAPE in"):
        analog, weekly = map(float, re.findall(r"^od-\w+ +(\S+)", scores.split(title)[1], re.M)[:2])
        assert analog < 0.95 * weekly
    assert 72 < float(re.search(r"od-analog +zone totals +(\S+)", scores)[1]) < 88
    assert (
        "The present pattern is"
        in chicago[0].ok("demand", "patterns", "--report", tmp_path / "patterns.html").out
    )
    for name, charts in (("backtest", 8), ("patterns", 2)):
        page.goto((tmp_path / f"{name}.html").as_uri())
        expect(page.locator(".js-plotly-plot")).to_have_count(charts)
