"""Each script in examples/ runs on the demo's store, and gives the answer that another route gives."""

import ast
import runpy
import sys

import polars as pl
import pytest

from tests.release.surface import ROOT

SCRIPTS = sorted(path.stem for path in ROOT.glob("examples/*.py"))


@pytest.fixture
def run(demo, monkeypatch, capsys):
    """`run(name)` runs an example, and returns the lines that it printed."""
    monkeypatch.setenv("ROADCAST_HOME", str(demo.roadcast.home))
    monkeypatch.setenv("ROADCAST_DATABASE_URL", demo.roadcast.database_url)

    def run_example(name):
        runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run_example


@pytest.fixture(scope="module")
def exported(demo, tmp_path_factory):
    """The demo's speeds as `roadcast export` writes them, with each time as text on the local clock."""
    path = tmp_path_factory.mktemp("exported") / "readings.csv"
    demo.roadcast.ok("export", "--out", path)
    return pl.read_csv(
        path, columns=["time", "detector_id", "speed_kmh"], schema_overrides={"speed_kmh": float}
    )


def test_when_to_leave(run, demo):
    ((leave_at, minutes, minutes_p90),) = demo.roadcast.sql(
        """SELECT to_char(depart_at AT TIME ZONE 'Europe/Amsterdam', 'HH24:MI'), minutes, minutes_p90
        FROM latest_travel_time_forecasts
        WHERE route_id = 'A1_E' AND depart_at + minutes_p90 * interval '1 minute' <= '2025-06-12 18:00+02'
        ORDER BY depart_at DESC LIMIT 1"""
    )
    assert run("when_to_leave") == [
        f"Leave at {leave_at}: expect {minutes:.0f} minutes, and allow {minutes_p90:.0f}."
    ]


def test_coming_queues(run, demo):
    km = dict(demo.roadcast.sql("SELECT detector_id, position_km FROM detectors"))
    assert run("coming_queues") == [
        f"A3 N at km {km['A3-2N-L04']:.1f}, 16:05 to 20:20: up to 7.2 km and 17 minutes",
        f"A1 E at km {km['A1-2E-L03']:.1f}, 16:45 to 19:55: up to 7.7 km and 14 minutes",
        f"A1 W at km {km['A1-1W-L07']:.1f}, 17:55 to 19:25: up to 6.5 km and 12 minutes",
    ]


def test_slowest_hours(run, exported):
    week = exported.filter(
        pl.col("time").is_between(pl.lit("2025-06-05"), pl.lit("2025-06-12")),
        pl.col("detector_id").str.contains("-L"),
    )
    means = week.group_by("detector_id", pl.col("time").str.slice(11, 2)).mean()
    assert run("slowest_hours") == [
        f"{detector}, in the hour from {hour}:00: {kmh:.0f} km/h"
        for detector, hour, kmh in means.sort("speed_kmh", nulls_last=True).head(3).rows()
    ]


def test_slower_than_usual(run, demo, exported):
    """The forecast is issued at 15:00 on Thursday 12 June, so its step that ends in two hours starts at 16:55."""
    thursdays = ["05-01", "05-08", "05-15", "05-22", "05-29", "06-05"]
    earlier = exported.filter(pl.col("time").str.contains(f"({'|'.join(thursdays)}).16:55")).drop_nulls()
    usual = dict(earlier.group_by("detector_id").agg(pl.median("speed_kmh")).rows())
    forecast = dict(
        demo.roadcast.sql("SELECT detector_id, speed_kmh FROM latest_speed_forecasts WHERE horizon_min = 120")
    )
    worst = sorted(usual, key=lambda name: float(forecast[name]) - usual[name])[:3]
    assert run("slower_than_usual") == [
        f"{name}: {forecast[name]:.0f} km/h, against the usual {usual[name]:.0f}" for name in worst
    ]


@pytest.mark.parametrize("script", SCRIPTS)
def test_each_example_is_tested_and_listed_and_imports_nothing_private(script):
    assert f"test_{script}" in globals()
    assert f"examples/{script}.py" in (ROOT / "examples/README.md").read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse((ROOT / f"examples/{script}.py").read_text(encoding="utf-8"))))
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert imported - sys.stdlib_module_names <= {"roadcast", "numpy", "pandas", "xarray"}
