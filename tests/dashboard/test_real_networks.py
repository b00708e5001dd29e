"""Every view, recipe and Grafana query on real data, with a day of scored forecasts."""

import json
import re
from pathlib import Path

import pytest

from tests.support.pages import colours_on_canvas, open_tab, traces, visit, wait_until_loaded
from tests.support.serving import running_site

ROOT = Path(__file__).parents[2]
RECIPES = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/sql-recipes.md").read_text(encoding="utf-8"), re.S)
GRAFANA = json.loads((ROOT / "deploy/grafana.json").read_text(encoding="utf-8"))
NETWORKS = {
    "san-jose": ("readings/2017-06.csv.gz", "2017-06-28", "2017-06-29", "Map"),
    "orange-county": ("readings", "2022-01-26", "2022-01-27", None),
}


@pytest.fixture(scope="module", params=["san-jose", pytest.param("orange-county", marks=pytest.mark.long)])
def network(request, open_roadcast, real_data, short_trials):
    folder, (files, yesterday, today, layout) = real_data / request.param, NETWORKS[request.param]
    with open_roadcast() as roadcast:
        roadcast.configure('method = "analog"')
        roadcast.ok("init", folder, "--timezone", "America/Los_Angeles", "--country", "US")
        roadcast.ok("ingest", folder / files)
        for at in (f"{yesterday} 08:00", f"{today} 13:00", f"{today} 14:00"):
            roadcast.ok("cycle", "--at", at)
        roadcast.ok("daily")
        with running_site(roadcast) as site:
            yield roadcast, site, layout


def test_every_view_draws_and_fits(page, network):
    roadcast, site, layout = network
    visit(page, site)
    for width in (1280, 360):
        check_every_view(page, roadcast, layout, width)


def check_every_view(page, roadcast, layout, width):
    """Go from the Network view through all the others, and back."""
    page.set_viewport_size({"width": width, "height": 800})

    def shown(tab):
        open_tab(page, tab)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return traces(page)

    page.get_by_role("slider").fill("36")
    wait_until_loaded(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("[aria-label=Layout] [aria-pressed=true]:visible").all_inner_texts() == [
        layout
    ] * bool(layout)
    assert any(red > 130 and green < 110 for red, green, _ in colours_on_canvas(page))
    usual = roadcast.sql("SELECT 1 FROM latest_bottlenecks WHERE NOT unusual")
    assert page.locator(".queues button:not(.unusual)").count() == min(len(usual), 40) > 0
    rows = shown("Corridor")["heatmap"]["z"]
    assert any(all(row) and min(row[36:]) < 65 for row in rows)
    lines = shown("Detector")
    assert all(any(lines[name]["y"]) for name in ("Measured", "Forecast", "Usual", "Range (8 in 10)"))
    assert sum(bool(re.search(r"\d{4}$", name or "")) for name in lines) == 5
    assert any(traces(page, -1)["Outlook"]["y"])
    lines = shown("Route")
    assert max(lines["Forecast"]["y"]) > 1.2 * lines["Free road"]["y"][0]
    lines = shown("Operations")
    assert 0 < lines["analog"]["y"][-1] < lines["persistence"]["y"][-1]
    sound = re.search(r"region-1.* (\d+) of (\d+) detectors were sound", page.text_content("main"))
    assert int(sound[1]) > 0.9 * int(sound[2])
    open_tab(page, "Wall")
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [width, 800]
    page.keyboard.press("Escape")


def test_scores_are_pooled_over_the_sections(network):
    roadcast, site, _ = network
    first = site.api("scores")["scores"][0]
    query = "SELECT points, mae_kmh FROM forecast_scores WHERE (date, method, horizon_min) = (%s, %s, %s)"
    parts = roadcast.sql(query, first["date"], first["method"], first["horizon_min"])
    assert len(parts) > 1
    assert first["mae_kmh"] * first["points"] == pytest.approx(sum(points * mae for points, mae in parts))


@pytest.mark.parametrize("recipe", RECIPES, ids=range(len(RECIPES)))
def test_each_recipe_gives_rows(network, recipe):
    assert len(network[0].ok("sql", recipe, "--csv").out.splitlines()) > 1


def test_each_grafana_query_gives_rows_to_the_analysts_role(network):
    def run(query):
        query = re.sub(
            r"\$__timeFilter\((.*?)\)", r"\1 BETWEEN '2017-01-01T00:00:00Z' AND '2030-01-01T00:00:00Z'", query
        )
        return network[0].sql(
            "SET ROLE roadcast_reader; " + re.sub(r"\$\{(\w+):sqlstring}", lambda m: chosen[m[1]], query)
        )

    chosen = {}
    for variable in GRAFANA["templating"]["list"]:
        if variable["type"] == "query":
            chosen[variable["name"]] = f"'{run(variable['query'])[0][0]}'"
    empty = [
        panel["title"]
        for panel in GRAFANA["panels"]
        for target in panel["targets"]
        if not run(target["rawSql"])
    ]
    assert (empty, len(chosen)) == ([], 2)
