"""Using the dashboard in a browser."""

from typing import Any

from playwright.sync_api import Page, expect

from tests.support.serving import Site

expect.set_options(timeout=30_000)


def wait_until_loaded(page: Page) -> Page:
    """Wait until the page has finished loading its data."""
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")
    return page


def visit(page: Page, site: Site, query: str = "") -> Page:
    page.goto(f"{site.url}?{query}")
    return wait_until_loaded(page)


def open_tab(page: Page, name: str) -> Page:
    page.locator("nav").get_by_role("link", name=name).click()
    return wait_until_loaded(page)


def traces(page: Page, chart: int = 0) -> dict[str, Any]:
    """Return the traces that a Plotly chart has drawn, by name."""
    drawn = page.locator(".js-plotly-plot").nth(chart).evaluate("chart => chart.data")
    return {trace.get("name", trace.get("type")): trace for trace in drawn}


def colours_on_canvas(page: Page, picture: int = 0) -> set[tuple[int, ...]]:
    """Return the RGB colours of the opaque pixels in a picture of the roads."""
    pixels = (
        page.locator("canvas.roads")
        .nth(picture)
        .evaluate(
            """canvas => {
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return [...new Set(new Uint32Array(data.buffer))].filter((pixel) => pixel >>> 24 === 255);
        }"""
        )
    )
    return {tuple(pixel.to_bytes(4, "little")[:3]) for pixel in pixels}
