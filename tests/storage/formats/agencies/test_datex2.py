import gzip
import re

import pytest

from storage.formats import ReadOptions
from storage.formats.tables.network import read_network
from tests.support.converting import column, converted, refusal

SHORT = "<lengthCharacteristic><vehicleLength>5.6</vehicleLength></lengthCharacteristic>"
ALL = "<vehicleType>anyVehicle</vehicleType>"
TWO_LANES = [
    (lane, measure, vehicles)
    for lane in ("lane1", "lane2")
    for measure in ("trafficFlow", "trafficSpeed")
    for vehicles in (SHORT, SHORT, ALL)
]


def record(site, channels=TWO_LANES, more="", period=60):
    described = "".join(
        f'<measurementSpecificCharacteristics index="{index}"><measurementSpecificCharacteristics>'
        f"<period>{period}</period><specificLane>{lane}</specificLane>"
        f"<specificMeasurementValueType>{measure}</specificMeasurementValueType>"
        f"<specificVehicleCharacteristics>{vehicles}</specificVehicleCharacteristics>"
        "</measurementSpecificCharacteristics></measurementSpecificCharacteristics>"
        for index, (lane, measure, vehicles) in enumerate(channels, 1)
    )
    return f'<measurementSiteRecord id="{site}" version="1">{described}{more}</measurementSiteRecord>'


def model(body):
    return f"<d2LogicalModel><exchange><country>nl</country></exchange>{body}</d2LogicalModel>"


def flow(rate, error=False):
    flag = f"<dataError>{str(error).lower()}</dataError>"
    return f"<vehicleFlow>{flag}<vehicleFlowRate>{rate}</vehicleFlowRate></vehicleFlow>"


def speed(kmh):
    return f"<averageVehicleSpeed><speed>{kmh}</speed></averageVehicleSpeed>"


def measured(*values):
    indexed = "".join(
        f'<measuredValue index="{index}"><measuredValue><basicData>{value}</basicData></measuredValue></measuredValue>'
        for index, value in enumerate(values, 1)
    )
    return model(
        '<siteMeasurements><measurementSiteReference id="S" version="1"/>'
        f"<measurementTimeDefault>2024-05-01T10:00:00Z</measurementTimeDefault>{indexed}</siteMeasurements>"
    )


FIRST = [*map(flow, (600, 600, 1200)), *map(speed, (110, 90, 100))]
SECOND = [*map(flow, (600, 0, 600)), *map(speed, (50, -1, 50))]


@pytest.fixture
def reading(tmp_path):
    def reading(values, table=None):
        if table:
            (tmp_path / "table.xml").write_text(model(table))
        (tmp_path / "data.xml").write_text(measured(*values))
        [row], report = converted(tmp_path / "data.xml")
        return column([row], "flow")[0], column([row], "speed_kmh")[0], report

    return reading


def test_lanes_are_combined_and_classes_are_not_added_to_their_total(reading):
    assert reading(FIRST + SECOND, record("S"))[:2] == (30, 1800 / (1200 / 100 + 600 / 50))


def test_classes_without_a_total_are_added_over_the_period(reading):
    table = record("S", [("lane1", "trafficFlow", SHORT)] * 2, period=300)
    assert reading([flow(600), flow(120)], table)[0] == 60


def test_a_value_in_error_is_not_a_zero(reading):
    broken = [flow(0, error=True)] * 3 + [speed(-1)] * 3
    assert reading(broken + broken, record("S"))[:2] == (None, None)
    assert reading(FIRST + broken, record("S"))[:2] == (40, 100)


@pytest.mark.parametrize(
    "table", [None, record("other"), record("S", TWO_LANES[:6])], ids=["none", "other", "part"]
)
def test_flows_that_might_count_twice_are_left_out(reading, table):
    count, kmh, report = reading(FIRST + SECOND, table)
    assert (count, kmh) == (None, pytest.approx(75, abs=0.5))
    assert "twice" in report


def test_the_table_may_lie_elsewhere(tmp_path, save):
    (tmp_path / "data.xml").write_text(measured(*FIRST, *SECOND), "utf-16")
    table = save(gzip.compress(model(record("S")).encode()), "elsewhere.gz")
    assert column(converted(tmp_path / "data.xml", "--sites", table.name)[0], "flow") == [30]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<!DOCTYPE d [<!ENTITY a "b">]>' + model("&a;"), "DOCTYPE"),
        ('<!DOCTYPE d SYSTEM "absent.dtd">' + model(""), "DOCTYPE"),
        (model("<a>" * 100), "nested"),
        (model(f"<siteMeasurements>{'x' * 2**21}</siteMeasurements>"), "text of more"),
        (model(f'<a b="{"x" * 2**21}"/>'), "tag or comment"),
        (model("".join(f"<a{n}/>" for n in range(6000))), "names"),
        (measured(*FIRST)[:-30], "cut short"),
        ('<?xml version="1.0" encoding="nothing"?>' + model(""), "damaged"),
    ],
    ids=lambda value: value[:12],
)
def test_hostile_or_damaged_xml_is_refused(save, content, cause):
    assert cause in refusal(save(content))


def test_sites_are_placed_by_their_posts_or_else_by_coordinates(tmp_path):
    def at(latitude):
        point = f"<latitude>{latitude}</latitude><longitude>5</longitude>"
        return (
            f"<measurementSide>southBound</measurementSide><locationForDisplay>{point}</locationForDisplay>"
        )

    sites = [record("RWS01_MONIBAS_0121hrl0430ra"), record("RWS01_MONIBAS_0120vwn0431ra")]
    sites += [record("N9_a", more=at(52.01)), record("N9_b", more=at(52))]
    (tmp_path / "table.xml").write_text(model("".join(sites)))
    found = read_network(str(tmp_path), ReadOptions())
    assert [(d.road, d.position_km, d.ascending) for d in found.network.detectors] == [
        ("A12", 43, False),
        ("N9", 0, False),
        ("N9", 1.112, False),
    ]
    assert found.timezone == "Europe/Amsterdam"


def test_the_small_samples(real_data):
    folder = real_data / "formats" / "datex2"
    [row], _ = converted(folder / "ndw-2019" / "trafficspeed.xml.gz")
    assert (row["time"], float(row["flow"])) == ("2019-01-10T13:59:00+00:00", 540 / 60)
    assert column(converted(folder / "ndw-2019" / "traveltime.xml.gz")[0], "travel_time_s") == [288.403]
    for name in ("MeasurementSiteRecord.xml", "MeasurementSiteTable.xml"):
        [site], _ = converted(folder / "ndw-2025" / name)
        assert (site["road"], site["position_km"], site["ascending"]) == ("N457", "4.75", "true")


def test_every_tenth_site_of_a_countrys_minute(real_data, save):
    path = real_data / "formats" / "datex2" / "ndw-2025" / "trafficspeed.xml.gz"
    head, *sites, last = gzip.decompress(path.read_bytes()).decode().split("<siteMeasurements")
    sites = [*sites[::10], last]
    rows, _ = converted(save("<siteMeasurements".join([head, *sites])))
    for site, row in zip(sites, rows, strict=True):
        assert f'id="{row["detector_id"]}"' in site
        if "dataError" not in site:
            rates = [int(rate) for rate in re.findall(r"<vehicleFlowRate>(\d+)", site)]
            told = len(rates) == 1 or not any(rates)
            assert column([row], "flow") == [pytest.approx(rates[0] / 60, abs=1e-3) if told else None]
            speeds = [kmh for kmh in map(float, re.findall(r"<speed>([^<]+)", site)) if kmh > 0]
            assert not row["speed_kmh"] or min(speeds) - 0.01 < float(row["speed_kmh"]) < max(speeds) + 0.01


@pytest.fixture
def alone(tmp_path):
    """Save a file where no site table lies beside it."""

    def alone(content):
        (tmp_path / "data.xml").write_text(content)
        return tmp_path / "data.xml"

    return alone


def published(country, *values, period="", at="2024-05-01T10:00:20Z"):
    own = period and f"<measurementOrCalculationPeriod>{period}</measurementOrCalculationPeriod>"
    head = f"<country>{country}</country></exchange><publicationTime>{at}</publicationTime>"
    return measured(*(own + value for value in values)).replace("<country>nl</country></exchange>", head)


@pytest.mark.parametrize(
    ("country", "period", "flags", "start", "count"),
    [
        ("fr", "", ("--stamp", "end"), "09:54", 120),
        ("fr", "", ("--stamp", "start"), "10:00", 120),
        ("de", 420, ("--stamp", "end"), "09:53", 140),
        ("de", "", ("--stamp", "end", "--step", 15), "09:45", 300),
    ],
)
def test_a_flag_says_which_end_of_any_period_is_stamped(alone, country, period, flags, start, count):
    [row], report = converted(alone(published(country, flow(1200), period=period)), *flags)
    assert (row["time"], float(row["flow"])) == (f"2024-05-01T{start}:00+00:00", count)
    assert "pass --stamp" not in report


def test_stamps_that_look_like_ends_are_reported(alone):
    assert "--stamp end" in converted(alone(published("fr", flow(60))))[1]
    assert "--stamp end" in converted(alone(published("de", flow(60), period=300)))[1]
    assert (
        "--stamp" not in converted(alone(published("de", flow(60), period=300, at="2024-05-01T10:05:00Z")))[1]
    )


def test_an_end_without_a_period_is_refused_and_a_step_against_a_period_is_reported(alone):
    assert "--step" in refusal(alone(published("de", speed(80))), "--stamp", "end")
    assert "--step has no effect" in converted(alone(published("de", speed(80), period=60)), "--step", 5)[1]


def test_a_values_own_time_overrides_the_default(alone):
    own = "<measurementOrCalculationTime>2024-05-01T09:30:00Z</measurementOrCalculationTime>"
    assert converted(alone(measured(own + speed(80))))[0][0]["time"] == "2024-05-01T09:30:00+00:00"


def test_a_mark_for_no_value_is_not_averaged_with_the_other_lane(reading):
    assert reading(FIRST + [flow(999999)] * 3 + [speed(999)] * 3, record("S"))[:2] == (40, 100)
