from playwright.sync_api import expect


def test_real_counts_are_fitted_and_every_chart_of_the_report_draws(page, roadcast, real_data, tmp_path):
    roadcast.ok("init", real_data / "orange-county", "--timezone", "America/Los_Angeles", "--country", "US")
    roadcast.ok("ingest", real_data / "orange-county/readings")
    roadcast.ok("demand", "estimate", "--from", "2022-01-12", "--to", "2022-01-18", "--road", "SR-57")
    assert min(roadcast.column("SELECT r_squared FROM od_estimate_fits")) > 0.98
    roadcast.ok("demand", "report", "--out", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".js-plotly-plot")).to_have_count(11)
    expect(page.locator("header")).to_contain_text("no proof")
    assert "holidays" in page.locator(".legendtext").all_text_contents()
