"""Combining one site's values of DATEX II version 3, whose channels have no lane numbers, into one reading."""

from collections import Counter

from storage.formats.agencies.datex2 import values as site_values
from storage.formats.agencies.datex2.sites import Channels
from storage.formats.agencies.datex2.v3_records import RawValue
from storage.formats.agencies.datex2.values import IndexedValue
from storage.formats.agencies.datex2.xml_records import parse_amount

_ByMeasure = dict[str, list[IndexedValue]]


def combine(
    values: dict[str, RawValue], channels: Channels, same_version: bool, counts: Counter[str]
) -> dict[str, float | None]:
    """Return a site's measures over all lanes, with flow in vehicles an hour. Assumptions are added to `counts`.

    Each channel for `anyVehicle` is one lane. The channels of another version of the site are used only if
    they have the same indexes and measures as the values.
    """
    measures = {index: value[0] for index, value in values.items()}
    listed = {index: channel.measure for index, channel in channels.items()}
    if measures != listed and not (same_version and measures.items() <= listed.items()):
        counts["unlisted"] += 1
        return _without_table(values, counts)
    if values and not same_version:
        counts["version"] += 1
    lanes = _lanes(values, channels)
    if set(measures.values()).difference(lanes):
        counts["classes"] += 1
    flows = lanes.pop("flow", [])
    reading = {
        measure: site_values.mean(measure, site_values.weighted(its, flows)) for measure, its in lanes.items()
    }
    if rates := [flow.amount for flow in flows if flow.amount is not None]:
        reading["flow"] = sum(rates) * len(flows) / len(rates)
        if len(rates) < len(flows):
            counts["lane"] += 1
    return reading


def _lanes(values: dict[str, RawValue], channels: Channels) -> _ByMeasure:
    """Return each measure's values for all vehicles: one for each lane, or one for the whole carriageway."""
    lanes: _ByMeasure = {}
    whole: _ByMeasure = {}
    for index, (measure, lane, split_by, _) in channels.items():
        if measure and not split_by:
            found = whole if lane == "allLanesCompleteCarriageway" else lanes
            found.setdefault(measure, []).append(_parse(index, values.get(index, (measure, None, None))))
    return lanes | whole


def _without_table(values: dict[str, RawValue], counts: Counter[str]) -> dict[str, float | None]:
    found: _ByMeasure = {}
    for index, value in values.items():
        found.setdefault(value[0], []).append(_parse(index, value))
    flows = found.pop("flow", [])
    rate = site_values.flow_without_table(flows) if flows else None
    if rate is None and any(flow.amount for flow in flows):
        counts["flow"] += 1
    means = {measure: site_values.mean_without_table(measure, its, flows) for measure, its in found.items()}
    return means | {"flow": rate}


def _parse(index: str, value: RawValue) -> IndexedValue:
    measure, text, vehicles = value
    amount = parse_amount(text)
    missing = amount in site_values.NO_VALUE[measure]
    return IndexedValue(index, None if missing else amount, parse_amount(vehicles) if vehicles else None)
