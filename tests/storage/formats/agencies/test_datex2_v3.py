import gzip
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storage.formats import InputFile, ReadOptions
from storage.formats.agencies.datex2 import v3_records
from storage.formats.tables.network import read_network
from tests.support.converting import column, converted, refusal

NDW_SITES = "snelheden_en_intensiteiten_configuratie_meetlocaties.xml.gz"
NDW_BOTH = "snelheden_en_intensiteiten_meetgegevens_en_configuratie_meetlocaties.xml.gz"
S = "RWS01_MONIBAS_0271hrl0063ra"
SHORT = "<lengthCharacteristic><vehicleLength>5.6</vehicleLength></lengthCharacteristic>"
ALL = "<vehicleType>anyVehicle</vehicleType>"
LANE = [(measure, vehicles) for measure in ("trafficFlow", "trafficSpeed") for vehicles in (SHORT, ALL)]


def container(*payloads):
    return f'<messageContainer xmlns="http://datex2.eu/schema/3/messageContainer">{"".join(payloads)}</messageContainer>'


def payload(kind, *records):
    return (
        f'<payload xsi:type="{kind}Publication"><publicationTime>2026-10-16T10:00:20.000426601Z</publicationTime>'
        f"<publicationCreator><country>nl</country></publicationCreator>{''.join(records)}</payload>"
    )


def sites(*records):
    return payload("MeasurementSiteTable", *records)


def readings(*records):
    return payload("MeasuredData", *records)


def site(name=S, channels=LANE * 2, version=1, way="mainCarriageway", period=60):
    described = "".join(
        f'<measurementSpecificCharacteristics index="{index}"><measurementSpecificCharacteristics>'
        f"<period>{period}</period><specificMeasurementValueType>{measure}</specificMeasurementValueType>"
        f"<specificVehicleCharacteristics>{vehicles}</specificVehicleCharacteristics>"
        "</measurementSpecificCharacteristics></measurementSpecificCharacteristics>"
        for index, (measure, vehicles) in enumerate(channels, 1)
    )
    where = f"<carriageway><carriageway>{way}</carriageway></carriageway>"
    return f'<measurementSite id="{name}" version="{version}">{described}{where}</measurementSite>'


def flow(rate, error=False):
    flag = "<dataError>true</dataError>" * error
    return f"<vehicleFlow>{flag}<vehicleFlowRate>{rate}</vehicleFlowRate></vehicleFlow>"


def speed(kmh):
    return f'<averageVehicleSpeed accuracy="0" numberOfInputValuesUsed="3"><speed>{kmh}</speed></averageVehicleSpeed>'


def measured(values, name=S, version=1, minute="09:57"):
    indexed = "".join(
        f'<physicalQuantity index="{index}"><physicalQuantity xsi:type="SinglePhysicalQuantity">'
        f"<basicData>{value}</basicData></physicalQuantity></physicalQuantity>"
        for index, value in enumerate(values, 1)
    )
    return (
        f'<siteMeasurements><measurementSiteReference id="{name}" version="{version}"/>{indexed}'
        f"<measurementTimeDefault><timeValue>2026-10-16T{minute}:00Z</timeValue></measurementTimeDefault>"
        "</siteMeasurements>"
    )


FIRST = [flow(600), flow(1200), speed(110), speed(100)]
SECOND = [flow(60), flow(600), speed(70), speed(50)]
USUAL = measured(FIRST + SECOND)


@pytest.fixture
def read(tmp_path):
    """Convert a record twice, since a file's first record takes another path than the later ones."""

    def read(record, *table):
        (tmp_path / "table.xml").write_text(container(sites(*table)))
        later = record.replace("T09:57", "T09:58")
        (tmp_path / "data.xml").write_text(container(readings(record, later)))
        rows, report = converted(tmp_path / "data.xml")
        assert [row.pop("time")[11:16] for row in rows] == ["09:57", "09:58"]
        assert rows[0] == rows[1]
        return column(rows, "flow")[0], column(rows, "speed_kmh")[0], report

    return read


def test_the_recorded_reply_agrees_with_its_raw_text(real_data):
    folder = real_data / "feeds" / "samples" / "ndw"
    path = folder / "v3-measurements-2026-10-16.xml"
    tables = (folder / "v3-sites-2026-10-16.xml").read_text().split("<roa:measurementSite ")[1:]
    records = path.read_text().split("<roa:siteMeasurements>")[1:]
    rows, _ = converted(path)
    assert [row["time"] for row in rows] == ["2026-10-16T09:55:00+00:00", "2026-10-16T09:54:00+00:00"]
    for row, table, record in zip(rows, tables, records, strict=True):
        amounts = re.findall(r"<com:(?:vehicleFlowRate|speed)>([^<]+)", record)
        pairs = zip(amounts, table.split(" index=")[1:], strict=True)
        flow_1, speed_1, flow_2, speed_2 = (float(amount) for amount, its in pairs if "anyVehicle" in its)
        assert table.startswith(f'id="{row["detector_id"]}"')
        assert float(row["flow"]) == (flow_1 + flow_2) / 60
        harmonic = (flow_1 + flow_2) / (flow_1 / speed_1 + flow_2 / speed_2)
        assert float(row["speed_kmh"]) == pytest.approx(harmonic, abs=1e-3)


def test_the_recorded_table_loses_its_slip_road(real_data):
    [row], _ = converted(real_data / "feeds" / "samples" / "ndw" / "v3-sites-2026-10-16.xml")
    assert (row["detector_id"], row["lanes"]) == ("GAD02_Amstd_31_0", "2")


def test_other_publications_are_refused(save):
    assert "VmsPublication" in refusal(save(container(payload("Vms"))))


def test_only_channels_for_any_vehicle_count(read):
    assert read(USUAL, site())[:2] == (30, 1800 / (1200 / 100 + 600 / 50))


def test_a_site_with_only_classes_gives_nothing_and_says_so(read):
    table = site(channels=[("trafficFlow", SHORT), ("trafficSpeed", ALL)])
    count, kmh, report = read(measured([flow(60), speed(80)]), table)
    assert (count, kmh, "only for classes" in report) == (None, 80, True)


def test_errors_and_minus_one_are_missing(read):
    broken = [flow(0, error=True)] * 2 + [speed(-1)] * 2
    assert read(measured(FIRST + broken), site())[:2] == (40, 100)
    assert read(measured(broken * 2), site())[:2] == (None, None)


def test_each_site_is_read_by_its_own_version(read):
    table = site(), site(channels=[(measure, ALL) for measure, _ in LANE * 2], version=2)
    assert read(USUAL, *table)[0] == 30
    assert read(measured(FIRST + SECOND, version=2), *table)[0] == 41


@pytest.mark.parametrize(
    "table", [site("other"), site(channels=LANE * 3, version=2)], ids=["site", "version"]
)
def test_flows_that_the_table_does_not_explain_are_left_out(read, table):
    count, _, report = read(USUAL, table)
    assert (count, "twice" in report) == (None, True)


def test_a_publication_time_with_nine_decimals_is_understood(read):
    assert "--stamp end" in read(USUAL, site(period=600))[2]
    assert "--stamp" not in read(USUAL, site())[2]


def test_travel_times_are_read(save):
    value = "<travelTimeType>best</travelTimeType><travelTime><duration>41.5</duration></travelTime>"
    rows, _ = converted(save(container(readings(measured([value], "a"), measured([value], "b")))))
    assert column(rows, "travel_time_s") == [41.5, 41.5]


def test_the_table_is_found_under_its_ndw_name_or_by_the_flag(tmp_path):
    for folder in ("ndw", "ndw/day", "elsewhere"):
        (tmp_path / folder).mkdir()
    (tmp_path / "ndw" / NDW_SITES).write_bytes(gzip.compress(container(sites(site())).encode()))
    for path, flags in (("ndw/day/a.xml", ()), ("elsewhere/a.xml", ("--sites", tmp_path / "ndw"))):
        (tmp_path / path).write_text(container(readings(USUAL)))
        assert column(converted(tmp_path / path, *flags)[0], "flow") == [30]


@pytest.mark.parametrize("name", [NDW_BOTH, "both.xml.gz"])
@pytest.mark.parametrize("order", [1, -1])
def test_one_file_may_hold_sites_and_readings(tmp_path, name, order):
    first, second = [sites(site()), readings(USUAL)][::order]
    (tmp_path / name).write_bytes(gzip.compress(container(first, "<a/>" * 20_000, second).encode()))
    assert column(converted(tmp_path / name)[0], "flow") == [30]
    assert len(read_network(str(tmp_path), ReadOptions()).network.detectors) == 1


def test_sites_are_placed_by_their_ids_without_slip_roads(tmp_path):
    table = sites(
        site(), site("RWS01_MONIBAS_0270vwa0070ra"), site(S.replace("63", "80"), way="exitSlipRoad")
    )
    (tmp_path / "table.xml").write_text(container(table))
    found = read_network(str(tmp_path), ReadOptions())
    assert [(d.road, d.position_km, d.ascending) for d in found.network.detectors] == [("A27", 6.3, False)]
    assert found.timezone == "Europe/Amsterdam"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<!DOCTYPE d [<!ENTITY a "b">]>' + container(readings(USUAL)), "DOCTYPE"),
        (container(readings(USUAL, USUAL, measured(["<a>" * 100]))), "nested"),
        (container(readings(USUAL, measured([flow("1" * 2**21)]))), "text of more"),
        (container(readings(USUAL, *(USUAL.replace("xsi:", f"p{n}:") for n in range(5001)))), "names"),
        (container(readings(USUAL, USUAL.replace("</speed>", "</sped>"))), "damaged"),
        (container(readings(USUAL, USUAL)).partition("</payload>")[0], "cut short"),
        (container(readings(USUAL, USUAL.replace(' index="2"', ' index="2" index="3"'))), "damaged"),
        (container(readings(USUAL, USUAL))[:-200], "cut short"),
    ],
    ids=lambda value: value[:12],
)
def test_hostile_or_damaged_xml_is_refused(save, content, cause):
    assert cause in refusal(save(content))


@pytest.mark.parametrize("gap", ["", "\n "])
@pytest.mark.parametrize("tag", ["speed", "vehicleFlow", "basicData", "timeValue", "siteMeasurements"])
def test_damage_after_usual_records_is_placed_exactly(save, tag, gap):
    text = container(readings(USUAL * 4, USUAL.replace(f"</{tag}>", "</wrong>"))).replace("><", f">{gap}<")
    lines = text[: text.index("wrong")].split("\n")
    assert f"line {len(lines)}, column {len(lines[-1]) + 1}: the XML is damaged" in refusal(save(text))


SPELLINGS = [
    lambda text: text,
    lambda text: text.replace("><", ">\r\n\t <"),
    lambda text: text.replace('="', ' = "').replace('"', "'"),
    lambda text: re.sub(r'(\w+="[^"]*") (\w+="[^"]*")', r"\2\n\1", text),
    lambda text: re.sub(r"<(/?)", r"<\1n-1:", text),
    lambda text: text.replace("<speed>", "<speed><!-- </siteMeasurements> -->"),
    lambda text: re.sub(r"<speed>([^<]*)", r"<speed><![CDATA[\1]]>", text),
    lambda text: text.replace('id="s', 'id="&#115;'),
    lambda text: f"<!--{USUAL * 2}-->{text}",
]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-1, 200), st.booleans(), st.sampled_from(SPELLINGS)), max_size=8),
    st.sampled_from([(200, 0), (300, 1500), (1 << 20, 1 << 10)]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_spelling_and_any_chunks_give_the_same_values(tmp_path_factory, cases, sizes, encoding):
    records = [
        spell(measured([flow(amount, error), speed(amount)], f"s{n}", n))
        for n, (amount, error, spell) in enumerate(cases)
    ]
    path = tmp_path_factory.mktemp("spelt") / "data.xml"
    path.write_bytes(container(readings(*records)).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(v3_records, "_CHUNK_BYTES", sizes[0])
        patch.setattr(v3_records, "_LOOKAHEAD_BYTES", sizes[1])
        found = list(v3_records.read_sites(InputFile(str(path)), []))
    assert found == [
        (
            *(f"s{n}", str(n), "2026-10-16T09:57:00Z"),
            {"1": ("flow", None if error else str(amount), None), "2": ("speed_kmh", str(amount), "3")},
        )
        for n, (amount, error, _) in enumerate(cases)
    ]


@pytest.mark.parametrize("spell", SPELLINGS[:5])
def test_ordinary_spellings_need_no_tree_after_the_first_record(save, monkeypatch, spell):
    built = []
    monkeypatch.setattr(v3_records, "_from_tree", built.append)
    assert len(list(v3_records.read_sites(save(container(readings(spell(USUAL) * 5))), []))) == 5
    assert len(built) == 1
