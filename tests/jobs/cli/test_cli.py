"""What a user sees: mistakes, secrets, awkward text, and whole runs."""

import csv
import shlex
from dataclasses import replace

import pytest

from jobs.cli.commands.demo import program_as_typed
from jobs.init import init
from jobs.runtime.settings import load_settings
from sections.demo_network import TIMEZONE, demo_simulation
from sections.errors import InputError
from storage.database.connection import parse_database_url
from tests.support.commands import call, spawn
from tests.support.demand import od_rows
from tests.support.tables import detector, readings, times, write_folder, write_table
from tests.support.traffic import PAIR, speeds


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cycle", "--at", "teatime"], '--at: "teatime" is not a time'),
        (["cycle", "--at", "0001-01-01"], "the year must be"),
        (["cycle", "--method", "magic"], 'no method "magic"'),
        (["init", "--timezone", "Asia/Taipeh"], "such as Asia/Taipei"),
        (["init", "--country", "XX"], 'no holidays are known for "XX"'),
        (["run", "no-such-folder"], "no-such-folder"),
        (["daily", "--workers", "0"], "workers must be at least 1"),
        (["daily", "--database-url", "sqlite:///roads.db"], "must look like postgresql://"),
        (["demo"], "This store holds another network"),
    ],
)
def test_mistake_exits_2_with_one_message(evening_peak, arguments, message):
    assert message in evening_peak.refused(*arguments)


def test_each_missing_step_names_the_command_to_run(new_roadcast, tmp_path):
    roadcast = new_roadcast(migrated=False)
    assert "roadcast init" in roadcast.refused("cycle")
    assert "--timezone" in roadcast.refused("init")
    roadcast.ok("init", "--timezone", "UTC")
    assert "roadcast init FOLDER" in roadcast.refused("regions")
    roadcast.ok("init", write_folder(tmp_path, detectors=PAIR))
    assert "roadcast ingest" in roadcast.refused("cycle")
    assert "roadcast cycle" in roadcast.refused("route", "a", "b")


def test_time_that_the_clocks_skip_or_repeat_is_refused(roadcast):
    roadcast.ok("init", "--timezone", "America/Los_Angeles")
    assert "does not exist" in roadcast.refused("cycle", "--at", "2024-03-10 02:30")
    assert "2024-11-03T01:30-07:00 or 2024-11-03T01:30-08:00" in roadcast.refused(
        "cycle", "--at", "2024-11-03 01:30"
    )


def test_asking_an_absent_store_creates_nothing(tmp_path):
    result = call("sql", "select 1", "--home", tmp_path / "typo")
    assert result.status == 2
    assert "There is no store in" in result.err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["dbname=absent", "port=1", "no_such_option=1"])
def test_failure_to_connect_is_one_line_without_the_password(roadcast, option):
    base, _, query = roadcast.database_url.partition("?")
    kept = [part for part in query.split("&") if not part.startswith(option.partition("=")[0])]
    url = f"{base}?{'&'.join([*kept, option, 'password=hunter2'])}"
    result = replace(roadcast, database_url=url)("daily")
    assert result.status == 1
    assert len(result.err.splitlines()) == 1
    assert "hunter2" not in result.out + result.err + repr(load_settings({"database_url": url}))


@pytest.mark.parametrize(
    "url",
    ["mysql://me:hunter2@localhost/x", "postgresql://me:hunter2/x", "postgresql://me:a@hunter2@localhost/x"],
)
def test_malformed_url_is_refused_without_repeating_it(url):
    with pytest.raises(InputError) as refusal:
        parse_database_url(url)
    assert "hunter2" not in str(refusal.value)


def test_role_without_rights_is_told_so(new_roadcast):
    roadcast = new_roadcast(migrated=False)
    roadcast.sql("CREATE ROLE guest")
    as_guest = replace(roadcast, database_url=f"{roadcast.database_url}&options=-crole%3Dguest")
    assert "GRANT CREATE ON SCHEMA public TO guest" in as_guest.refused("init", "--timezone", "UTC")


def test_awkward_ids_come_back_as_they_were_given(roadcast, tmp_path):
    ids = ["007", "7", 'O\'Brien, "Jr"', "100%s :x", "[/red] {a}\\", "國道 1"]
    section = "../it's [bold]50%"
    write_folder(
        tmp_path,
        detectors=[
            detector(name, km, "A'1/%", local_section=section, global_section=section, region="%(r)s")
            for km, name in enumerate(ids)
        ],
        readings=readings(ids, times("2024-05-06", "2024-05-10", 60), speed_kmh=lambda _, t: 60 - t.hour * 2),
    )
    assert (
        "Minutes on A'1/%_N"
        in roadcast.ok(
            "run", tmp_path, "--timezone", "UTC", "--at", "2024-05-09 16:00", "--method", "mknn"
        ).out
    )
    assert speeds(roadcast).keys() == set(ids)
    out = roadcast.ok("sql", "select detector_id from detectors order by position_km", "--csv").out
    assert [name for (name,) in csv.reader(out.splitlines())][1:] == ids
    assert f"{ids[2]} to {ids[4]}: 2.0 km" in roadcast.ok("route", ids[2], ids[4]).out
    assert f"%(r)s   {section}" in roadcast.ok("regions").out
    assert [path.name for path in roadcast.home.iterdir()] == ["zarr"]


@pytest.mark.long
def test_demo_needs_no_settings_says_it_is_simulated_and_its_tips_work(tmp_path):
    folder = tmp_path / "a folder"
    folder.mkdir()
    demo = spawn("demo", cwd=folder)
    assert (demo.status, demo.warnings) == (0, "")
    assert "simulated" in demo.out.splitlines()[0]
    assert "Worst coming delays" in demo.out
    tips = [
        shlex.split(line)[1:]
        for line in demo.out.splitlines()
        if line.startswith(("  roadcast sql", "  roadcast route"))
    ]
    assert len(tips) == 3
    for tip in tips:
        result = call(*tip, "--home", folder / "roadcast-data")
        assert result.status == 0, result.err
        assert "2025-06-12" in result.out


def test_run_publishes_the_shipped_models_forecast_before_it_trains(roadcast, tmp_path, monkeypatch):
    def interrupted_training(*_):
        assert roadcast.sql("SELECT method, status, model_id FROM cycles") == [("boosted", "complete", None)]
        raise KeyboardInterrupt

    monkeypatch.setattr("jobs.daily.run.run_daily", interrupted_training)
    rows = readings("ab", times("2024-05-01", "2024-05-16", 60), speed_kmh=lambda _, time: 90 + time.hour)
    command = "run", write_folder(tmp_path, detectors=PAIR, readings=rows), "--timezone", "UTC"
    interrupted, untrained = roadcast(*command), roadcast.ok(*command, "--no-train")
    assert (interrupted.status, interrupted.out.count("Forecast issued at 2024-05-16 00:00")) == (130, 1)
    assert ("Forecast issued" in untrained.out, "Training" in untrained.out) == (True, False)


def test_simulated_and_real_data_never_share_a_store(new_roadcast, tmp_path):
    of_demo, of_trips = new_roadcast(), new_roadcast()
    with of_demo.workspace(create=True) as workspace:
        init(workspace, demo_simulation().network, TIMEZONE, None)
    write_folder(tmp_path, detectors=PAIR, readings=readings("a", ["2024-05-06 08:00"], speed_kmh=90))
    trips = write_table(tmp_path / "trips.csv", od_rows("2024-05-06", "2024-05-07"))
    for command in (["run", tmp_path], ["init", tmp_path], ["ingest", trips], ["demand", "ingest", trips]):
        assert f"--home, or delete {of_demo.home}" in of_demo.refused(*command, "--timezone", TIMEZONE)
    of_trips.ok("demand", "ingest", trips, "--timezone", TIMEZONE)
    assert "This store holds your trips" in of_trips.refused("demo")


def test_demo_tips_name_the_program_as_it_can_be_typed(monkeypatch, tmp_path):
    program = tmp_path / "my env" / "roadcast"
    program.parent.mkdir()
    program.touch(0o755)
    monkeypatch.setattr("sys.argv", [str(program), "demo"])
    monkeypatch.setenv("PATH", str(tmp_path))
    assert program_as_typed() == f"'{program}'"
    monkeypatch.setenv("PATH", str(program.parent))
    assert program_as_typed() == "roadcast"


@pytest.mark.parametrize(
    ("name", "zone", "country", "at", "detectors"),
    [
        pytest.param("san-jose", "America/Los_Angeles", "US", "2017-06-14 16:00", 26, marks=pytest.mark.long),
        pytest.param("taiwan", "Asia/Taipei", "TW", "2024-05-29 16:00", 327, marks=pytest.mark.long),
        ("orange-county", "America/Los_Angeles", "US", "2022-01-26 16:00", 79),  # two are only ever imputed
    ],
)
def test_real_network_is_forecast_whole(roadcast, real_data, monkeypatch, name, zone, country, at, detectors):
    monkeypatch.setattr("jobs.daily.validation._MAX_VALIDATION_TIMES_PER_DAY", 6)
    roadcast.configure("[matching]\nthreshold_days = 7")
    roadcast.ok(
        "run", real_data / name, "--timezone", zone, "--country", country, "--at", at, "--method", "mknn"
    )
    assert roadcast.column("SELECT status FROM cycles") == ["complete"]
    assert roadcast.sql(
        """SELECT count(*), avg(speed_kmh) BETWEEN 70 AND 110,
                  bool_and(speed_p10_kmh > 0 AND speed_kmh BETWEEN speed_p10_kmh AND speed_p90_kmh)
           FROM latest_speed_forecasts"""
    ) == [(detectors * 72, True, True)]
    assert not roadcast.sql(
        "SELECT route_id FROM routes EXCEPT SELECT route_id FROM latest_travel_time_forecasts"
    )
