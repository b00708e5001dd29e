import json
from datetime import date, datetime
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from jobs.backtest.run import Backtest, BacktestForecaster, BacktestRequest
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.forecasting.replay import ReplayedForecast
from jobs.runtime.snapshot import locked_snapshot
from sections.clock import Clock, day_of
from sections.scoring.calibration import Calibration
from storage.database.tables.models import TrainedMethod
from tests.support.tables import detector, readings, times
from tests.support.traffic import PAIR, load, noisy_value

ZONE = "Asia/Taipei"
ROAD = "<img src=x>'&"
LAST_DAY = "--from", "2024-05-09", "--to", "2024-05-09"


def speed_kmh(name, time):
    """On the last day: 100, but 40 from noon to one, when b is also silent for the first quarter hour."""
    if (time.day, time.hour) != (9, 12):
        return 100
    return None if name == "b" and time.minute < 15 else 40


@pytest.fixture(scope="module")
def noon_queue(open_roadcast, tmp_path_factory):
    """Five days of two loops, and a route of 2 km between them."""
    with open_roadcast() as roadcast:
        load(
            roadcast,
            tmp_path_factory.mktemp("queue"),
            ZONE,
            detectors=[detector("a", 0, ROAD), detector("b", 2, ROAD)],
            routes=[{"route_id": "ab", "from_detector": "a", "to_detector": "b"}],
            readings=readings("ab", times("2024-05-05", "2024-05-10", zone=ZONE), speed_kmh=speed_kmh),
        )
        yield roadcast


def row(out, title, *start):
    """The rest of the row that starts so, in the table of that title."""
    table = next(block for block in out.split("\n\n") if block.startswith(title))
    rows = [line.split() for line in table.splitlines()]
    return next(cells[len(start) :] for cells in rows if tuple(cells[: len(start)]) == start)


def test_forecasts_equal_those_of_the_live_cycle(roadcast, tmp_path):
    rows = readings("ab", times("2024-05-01", "2024-05-10", zone=ZONE), speed_kmh=noisy_value)
    load(roadcast, tmp_path / "in", ZONE, detectors=PAIR, readings=rows)
    out, live = tmp_path / "out.parquet", ("--at", "2024-05-09 12:00", "--method", "analog")
    printed = roadcast.ok("backtest", *LAST_DAY, "--every", 720, "--method", "analog", "--out", out).out
    assert "analog: ranges calibrated on dates up to 2024-05-08" in printed
    assert roadcast.sql("SELECT (SELECT count(*) FROM models), (SELECT count(*) FROM cycles)") == [(0, 0)]
    roadcast.ok("daily", *live)
    roadcast.ok("cycle", *live)
    table = pl.read_parquet(out)
    noon = table.filter(pl.col("issued_at") == datetime(2024, 5, 9, 12, tzinfo=ZoneInfo(ZONE)))
    assert table.height == 2 * 2 * 72
    columns = "issued_at, detector_id, target_time, horizon_min, speed_kmh, speed_p10_kmh, speed_p90_kmh"
    assert table.columns == ["method", *columns.split(", "), "congestion_probability", "flow"]
    assert noon[:, :8].rows() == roadcast.sql(
        f"SELECT 'analog', {columns} FROM speed_forecasts ORDER BY 3, 4"
    )


def test_a_delay_is_rounded_up_to_whole_intervals(noon_queue, tmp_path):
    """The queue's first interval ends at 12:05. Eleven minutes later, the next issue time is 12:20."""
    out, flags = tmp_path / "out.parquet", ("--every", 5, "--method", "persistence", "--horizons", 5)
    printed = noon_queue.ok("backtest", *LAST_DAY, *flags, "--delay", 11, "--out", out).out
    assert "with readings 15 minutes late" in printed
    table = pl.read_parquet(out)
    slow = table.filter(detector_id="a", speed_kmh=40)["issued_at"].dt.strftime("%H:%M")
    assert (slow[0], slow[-1]) == ("12:20", "13:15")
    assert table["congestion_probability"].null_count() == table["flow"].null_count() == table.height
    assert "Probability of congestion" not in printed
    assert "Flows" not in printed


def test_readings_that_had_not_arrived_change_no_forecast(roadcast, tmp_path):
    def noon_forecasts(delay_min):
        out, methods = tmp_path / "out.parquet", [f"--method={m}" for m in ("boosted", "mknn", "persistence")]
        roadcast.ok("backtest", *LAST_DAY, "--every", 720, *methods, "--delay", delay_min, "--out", out)
        return pl.read_parquet(out).filter(pl.col("issued_at").dt.hour() == 12)

    def load_from(start, value):
        rows = readings("ab", times(start, "2024-05-10", zone=ZONE), speed_kmh=value, flow=value)
        load(roadcast, tmp_path / start[:10], ZONE, detectors=PAIR, readings=rows)

    load_from("2024-05-06", noisy_value)
    before = noon_forecasts(15)
    load_from("2024-05-09 11:45", lambda *when: noisy_value(*when) // 4)
    assert noon_forecasts(15).equals(before)
    assert noon_forecasts(10).filter(method="persistence")["speed_kmh"].max() <= 30


def test_scores_match_a_day_worked_by_hand(noon_queue):
    """At 15 minutes persistence errs by 60 at 12:00 (a alone is measured) and at 13:00 (both)."""
    flags = "--every", 60, "--method", "persistence", "--horizons", 15
    out = noon_queue.ok("backtest", *LAST_DAY, *flags).out
    start = "persistence", "15"
    assert row(out, "Speeds in km/h: all", *start)[:2] == ["47", f"{180 / 47:.2f}"]
    assert row(out, "Speeds in km/h: free flow", *start)[:2] == ["46", f"{120 / 46:.2f}"]
    assert row(out, "Speeds in km/h: congestion", *start)[:5] == ["1", "60.00", "60.00", "150.00", "60.00"]
    # 2 km take 3 minutes at 40 km/h, and 1.2 at 100.
    assert row(out, "Travel times in minutes: congestion", *start)[:5] == [
        "1",
        "1.80",
        "1.80",
        "60.00",
        "-1.80",
    ]
    assert row(out, "Travel times in minutes: congestion", *start)[-1] == "100.0"
    assert row(out, "Travel times in minutes: free flow", *start)[-1] == "0.0"
    # Only the forecasts of 13:00 are of 40 km/h: 2 loops and 72 steps, all of them then measured at 100.
    assert row(out, "Ranges", "persistence", "40", "to", "60")[0] == "144"


def test_without_history_to_train_on_boosted_uses_the_shipped_model_and_says_so(noon_queue, tmp_path):
    out = tmp_path / "out.parquet"
    printed = noon_queue.ok("backtest", *LAST_DAY, "--every", 720, "--horizons", "60,15", "--out", out).out
    assert "boosted: the shipped model; its ranges are not calibrated" in printed
    assert "needs 7 dates before 2024-05-09 and the store has 4" in printed
    table = pl.read_parquet(out)
    assert table["method"].unique(maintain_order=True).to_list() == ["boosted", "weekly", "persistence"]
    assert table["horizon_min"].to_list() == [15, 60] * (3 * 2 * 2)


def test_sections_in_which_a_model_fails_are_named(noon_queue, monkeypatch):
    day = day_of(date(2024, 5, 9))
    lost = Forecaster(
        "boosted", TrainedMethod(day - 1, Calibration(), "models/lost.npz"), Forecaster("analog")
    )
    with noon_queue.workspace() as workspace, locked_snapshot(workspace) as snapshot:
        backtest = Backtest(workspace, snapshot, BacktestRequest(range(day, day + 1), ("boosted",), 720))
        monkeypatch.setattr(backtest.fits, "for_method", lambda _: BacktestForecaster(lost, "trained"))
        list(backtest.score_method("boosted"))
    assert "at 2 of 2 issue times, boosted failed, so analog was used" in backtest.notes[1]


def test_dates_beyond_the_readings_are_left_out(noon_queue):
    flags = "--from", "2001-01-01", "--to", "2030-01-01", "--every", 1440, "--method", "persistence"
    assert "2024-05-05 to 2024-05-09: 5 issue times" in noon_queue.ok("backtest", *flags).out


def test_issue_times_follow_the_wall_clock_when_it_changes():
    clock, day = Clock("America/Los_Angeles"), day_of(date(2017, 3, 12))
    slots = BacktestRequest(range(day, day + 1), (), every_min=360).issue_slots(clock)
    assert [clock.time(slot).hour for slot in slots] == [0, 6, 12, 18]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--every", 7), "multiple of 5"),
        (("--every", 0), "multiple of 5"),
        (("--horizons", "15,365"), "--horizons 365"),
        (("--delay=-5",), "--delay -5: give whole minutes, from 0 to 1440"),
        (("--delay", 1441), "from 0 to 1440"),
        (("--horizons", "1h"), "like 15,60"),
        (("--method", "magic"), 'no method "magic"'),
        (("--from", "2024-05-10"), "Swap them"),
        (("--from", "2024-06-01", "--to", "2024-06-02"), "from 2024-05-05 to 2024-05-09"),
        (("--out", "out.txt"), ".parquet"),
        (("--out", "absent/out.parquet"), "cannot be written"),
        (("--report", "absent/report.html"), "cannot be written"),
        (("--out", "same.parquet", "--report", "same.parquet"), "a file of its own"),
    ],
)
def test_mistakes_are_found_before_any_work(noon_queue, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("jobs.backtest.run.update_inputs_and_plan")
    assert message in noon_queue.refused("backtest", *LAST_DAY, "--report", "report.html", *flags)
    assert list(tmp_path.iterdir()) == []


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        figures = [json.loads(found["data-figure"]) for found in self.tags if "data-figure" in found]
        self.charts = {figure["layout"]["title"]["text"]: figure["data"] for figure in figures}

    def handle_starttag(self, tag, attributes):
        self.tags.append(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def report(noon_queue, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    noon_queue.ok("backtest", *LAST_DAY, "--every", 60, "--method", "persistence", "--report", path)
    return Page(path)


def test_report_needs_no_network_and_shows_names_as_text(report):
    assert not [tag for tag in report.tags if "src" in tag or not tag.get("href", "#").startswith("#")]
    assert f"The worst day: Thursday 2024-05-09, {ROAD} N" in report.texts


def test_report_pictures_a_queue_when_it_was_and_when_it_was_forecast(report):
    def slow_times(title):
        (picture,) = report.charts[title]
        return [time[-5:] for time, speed in zip(picture["x"], picture["z"][0], strict=True) if speed == 40]

    assert slow_times("Measured") == ["12:10", "12:25", "12:40", "12:55"]
    assert slow_times("Forecast 60 minutes before") == ["13:10", "13:25", "13:40", "13:55"]


def test_report_compares_lengths_of_history_that_the_store_has(report):
    assert report.charts["Speeds, 60 minutes ahead"][0]["x"] == [3, 4]


def test_report_leaves_out_scores_that_do_not_apply(report):
    assert "Speeds, by forecast speed" in report.charts
    assert not {"Reliability", "Flows, error"} & report.charts.keys()


def test_probabilities_and_flows_are_scored_against_what_was_known_and_counted(
    roadcast, tmp_path, monkeypatch
):
    """Loop a is congested from 12:00 to 14:00 on Sunday, Monday and Thursday, which is the day replayed.

    At 13:00 its usual frequency is therefore a third: Sunday is not alike, and Thursday is not yet known.
    A stand-in for a method gives a probability of 0.7 and 25 vehicles at a, and nothing at b.
    """

    def speed(name, time):
        return (30 if time.day in (5, 6, 9) and time.hour in (12, 13) else 90) + time.minute // 5

    def only_at_a(value):
        return np.array([[value] * 72, [np.nan] * 72], np.float32)

    span = times("2024-05-05", "2024-05-10", zone=ZONE)
    rows = readings("ab", span, speed_kmh=speed, flow=lambda _, time: 10 + time.hour + time.minute // 5)
    load(roadcast, tmp_path / "in", ZONE, detectors=PAIR, readings=rows)
    monkeypatch.setattr(ReplayedForecast, "congestion_probability", only_at_a(0.7))
    monkeypatch.setattr(ReplayedForecast, "flows", np.array([*map(only_at_a, (25, 20, 30))]))
    out, page = tmp_path / "out.parquet", tmp_path / "report.html"
    flags = "--every", 720, "--method", "persistence", "--horizons", 60, "--out", out, "--report", page
    printed = roadcast.ok("backtest", *LAST_DAY, *flags).out

    own, usual = (0.7**2 + 0.3**2) / 2, (2 / 3) ** 2 / 2
    expected = ["2", f"{own:.4f}", f"{usual:.4f}", f"{100 * (1 - own / usual):.1f}"]
    assert row(printed, "Probability of congestion: Brier", "persistence", "60") == expected
    # The counts are 21 at 00:55 and 33 at 12:55.
    assert row(printed, "Flows", "persistence", "60") == ["2", "6.00", "6.32", "22.22", "-2.00", "50.0"]
    written = pl.read_parquet(out).select("detector_id", "congestion_probability", "flow").rows()
    assert written == [("a", 0.7, 25), ("b", None, None)] * 2
    (line,) = Page(page).charts["Reliability"]
    assert (line["x"], line["y"]) == ([70], [pytest.approx(100 * 24 / 144, abs=0.01)])
