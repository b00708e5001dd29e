"""100 vehicles in five minutes pass loop a, and 60 go on past b and c."""

import csv

import numpy as np
import pytest
import xarray

from storage.formats.omx import write_omx
from tests.support.stores import ingest, init
from tests.support.tables import detector, readings, times, write_table

ZONE, START, AFTER_A, END = "Europe/Amsterdam", "A1 N km 0.0", "A1 N km 1.0", "A1 N km 4.0"
SPAN = ["--from", "2024-10-26", "--to", "2024-10-28"]
AT_NOON = "SELECT origin, destination, trips FROM od_estimates WHERE depart_at = '2024-10-26 12:00+02'"


@pytest.fixture
def counted(roadcast):
    init(roadcast, ZONE, [detector(name, km, lanes=1) for name, km in (("a", 0), ("b", 2), ("c", 4))])
    flow = {"flow": lambda name, time: (100 if name == "a" else 60) + time.minute // 5 % 2}
    speed = {"speed_kmh": lambda _, time: 100 + time.minute / 10}
    ingest(roadcast, readings("abc", times("2024-10-26", "2024-10-28 12:00", zone=ZONE), **flow, **speed))
    return roadcast


def test_the_estimate_fits_and_lands_in_sql_and_zarr_across_a_clock_change(counted):
    assert "on 3 dates" in counted.ok("demand", "estimate", *SPAN, "--leave-out", "c").out
    assert sum(trips for origin, _, trips in counted.sql(AT_NOON) if origin == START) == pytest.approx(
        100, abs=1.5
    )
    query = "SELECT count(DISTINCT depart_at), sum(trips) FROM od_estimates GROUP BY date ORDER BY date"
    slots, trips = zip(*counted.sql(query), strict=True)
    month = xarray.open_zarr(counted.home / "zarr/estimates/2024-10")
    assert (slots, float(month.trips.sum())) == ((288, 300, 144), pytest.approx(sum(trips), rel=1e-3))
    assert counted.sql(
        "SELECT min(r_squared) > 0.99, min(left_out_good_geh_pct) >= 0 FROM od_estimate_fits"
    ) == [(True, True)]
    counted.ok("demand", "forecast", "--method", "od-point")
    first = "SELECT sum(trips) FROM od_forecasts WHERE target_time = '2024-10-28 12:00+01' AND origin = %s"
    assert counted.column(first, START) == [pytest.approx(100, abs=2)]


def test_only_dates_that_changed_are_estimated_again(counted):
    def estimated(*flags):
        return counted.ok("demand", "estimate", *flags).out

    estimated("--from", "2024-10-26", "--to", "2024-10-26")
    assert "on 2 dates, into od_estimates; 1 date already" in estimated(*SPAN)
    assert "on 0 dates" in estimated(*SPAN)
    ingest(counted, readings("a", times("2024-10-28 08:00", "2024-10-28 08:05", zone=ZONE), flow=150))
    assert "on 2 dates" in estimated(*SPAN)
    assert "on 3 dates" in estimated(*SPAN, "--solver", "stochastic")


def test_a_given_prior_keeps_its_zeros_and_its_matrix_leads_to_a_what_if(counted, tmp_path):
    cars = np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]], float)
    write_omx(str(prior := tmp_path / "prior.omx"), [START, AFTER_A, END], [("cars", cars), ("km", cars.T)])
    assert "--matrix" in counted.refused("demand", "estimate", *SPAN, "--prior", prior)
    counted.ok("demand", "estimate", *SPAN, "--prior", prior, "--matrix", "cars")
    assert sorted(counted.sql(AT_NOON)) == [
        (START, AFTER_A, pytest.approx(40, abs=1.5)),
        (START, END, pytest.approx(60, abs=1.5)),
    ]
    hour = "depart_at >= '2024-10-26 08:00' and depart_at < '2024-10-26 09:00'"
    query = f"select origin, destination, sum(trips) as trips from od_estimates where {hour} group by 1, 2"
    (tmp_path / "peak.csv").write_text(counted.ok("sql", query, "--csv").out)
    counted.ok("demand", "assign", "stored", tmp_path / "peak.csv", "--out", tmp_path / "flows.csv")
    flows = [float(row["flow"]) for row in csv.DictReader((tmp_path / "flows.csv").read_text().splitlines())]
    assert flows == pytest.approx([1206, 726, 726], abs=10)
    counted.ok(
        "demand",
        "what-if",
        "stored",
        tmp_path / "peak.csv",
        "--capacity",
        "b=0.3",
        "--report",
        tmp_path / "x.html",
    )


def test_mistakes_and_no_convergence_are_named(counted, tmp_path):
    def prior(origin, destination):
        return "--prior", write_table(
            tmp_path / "prior.csv", [{"origin": origin, "destination": destination, "trips": 1}]
        )

    assert "A1 N" in counted.refused("demand", "estimate", *SPAN, "--road", "B2")
    assert '"z" is not a detector' in counted.refused("demand", "estimate", *SPAN, "--leave-out", "z")
    too_early = counted.refused("demand", "estimate", "--from", "2020-01-01", "--to", "2020-01-02")
    assert "no counts between --from and --to. The readings run from 2024-" in too_early
    assert "nowhere" in counted.refused("demand", "estimate", *SPAN, *prior("nowhere", END))
    assert "a path joins" in counted.refused("demand", "estimate", *SPAN, *prior(END, START))
    counted.configure("[estimation]\nmax_iterations = 1")
    unfinished = counted("demand", "estimate", *SPAN)
    assert (unfinished.status, "No convergence on 2024-10-26" in unfinished.err) == (1, True)
