"""Combining the indexed values of one DATEX II site and interval into one reading."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from storage.formats.agencies.datex2.sites import Channels
from storage.formats.agencies.datex2.xml_records import parse_amount, text_in

HOLDERS = {
    "vehicleFlow": ("flow", "vehicleFlowRate"),
    "averageVehicleSpeed": ("speed_kmh", "speed"),
    "travelTime": ("travel_time_s", "duration"),
    "occupancy": ("occupancy_pct", "percentage"),
}
_NINES = frozenset(10**digits - 1 for digits in range(5, 12))
NO_VALUE = {
    "flow": _NINES,
    "speed_kmh": _NINES | {0, 255, 999, 9999},
    "travel_time_s": _NINES | {0},
    "occupancy_pct": _NINES | {255, 999, 9999},
}
"""The marks for a missing value, besides −1. Averaged with other lanes, one would pass for a measurement."""
_WHOLE_CARRIAGEWAY = ("allLanesCompleteCarriageway", "")


class IndexedValue(NamedTuple):
    """One measured value, with the number of vehicles behind it if that is given."""

    key: str
    """The value's index within its site."""
    amount: float | None
    vehicles: float | None


def read_values(site: Element) -> dict[str, list[IndexedValue]]:
    """Return a site's values by measure. Reference values, which lie in extensions, are not measurements."""
    found: defaultdict[str, dict[str, IndexedValue]] = defaultdict(dict)
    for indexed in site.findall("measuredValue"):
        index = indexed.get("index", "")
        for holder in next(indexed.iter("basicData"), ()):
            if holder.tag in HOLDERS:
                measure, tag = HOLDERS[holder.tag]
                amount = (
                    None
                    if text_in(holder, "dataError") in ("true", "1")
                    else parse_amount(holder.findtext(tag))
                )
                if amount in NO_VALUE[measure]:
                    amount = None
                found[measure][index] = IndexedValue(
                    index, amount, parse_amount(holder.get("numberOfInputValuesUsed"))
                )
    return {measure: list(values.values()) for measure, values in found.items()}


def table_describes(channels: Channels, measure: str, values: Iterable[IndexedValue]) -> bool:
    """Tell whether the site table lists every one of these values under this measure."""
    return all(value.key in channels and channels[value.key].measure == measure for value in values)


def flow_with_table(values: Sequence[IndexedValue], channels: Channels) -> tuple[float | None, bool]:
    """Return vehicles an hour over all lanes, and whether a silent lane was taken to be like the others."""
    given = {value.key: value for value in values}
    every = [
        given.get(key, IndexedValue(key, None, None)) for key, c in channels.items() if c.measure == "flow"
    ]
    lanes = {lane: _lane_flow(its, channels) for lane, its in _by_lane(every, channels).items()}
    for whole in _WHOLE_CARRIAGEWAY:
        if (flow := lanes.pop(whole, None)) is not None:
            return flow, False
    flows = [flow for flow in lanes.values() if flow is not None]
    return (sum(flows) * len(lanes) / len(flows), len(flows) < len(lanes)) if flows else (None, False)


def _lane_flow(values: Sequence[IndexedValue], channels: Channels) -> float | None:
    """Return a lane's total, or else the sum of its classes if all are present and are split in one way."""
    totals = [value.amount for value in values if not channels[value.key].split_by]
    if len(totals) > 1:
        return None
    if totals and totals[0] is not None:
        return totals[0]
    classes = [value for value in values if channels[value.key].split_by]
    if len({channels[value.key].split_by for value in classes}) != 1:
        return None
    amounts = [value.amount for value in classes if value.amount is not None]
    return sum(amounts) if len(amounts) == len(classes) else None


def flow_without_table(values: Sequence[IndexedValue]) -> float | None:
    """Return the flow if there is only one count, or all are zero.

    Otherwise some counts might be classes of another.
    """
    return values[0].amount if len(values) == 1 or all(value.amount == 0 for value in values) else None


def mean_with_table(
    measure: str, values: Sequence[IndexedValue], flows: Sequence[IndexedValue], channels: Channels
) -> float | None:
    """Average over the lanes, using each lane's total if it has one and otherwise its classes."""
    chosen: list[IndexedValue] = []
    lanes = _by_lane([value for value in values if value.amount is not None], channels)
    lane_flows = _by_lane(flows, channels)
    for lane in [whole for whole in _WHOLE_CARRIAGEWAY if whole in lanes][:1] or lanes:
        split_by = min(channels[value.key].split_by for value in lanes[lane])
        alike = [value for value in values if channels[value.key][1:3] == (lane, split_by)]
        counts = [flow for flow in lane_flows.get(lane, ()) if channels[flow.key].split_by == split_by]
        chosen += weighted(alike, counts)
    return mean(measure, chosen)


def mean_without_table(
    measure: str, values: Sequence[IndexedValue], flows: Sequence[IndexedValue]
) -> float | None:
    """Average all values.

    A total beside its classes doubles every vehicle's weight alike, so the mean is unchanged.
    """
    counted = all(value.vehicles for value in values if value.amount is not None)
    return mean(measure, values if counted else weighted(values, flows))


def weighted(values: Sequence[IndexedValue], flows: Sequence[IndexedValue]) -> Sequence[IndexedValue]:
    """Weight values by flows, which are listed in the same order of lanes and classes."""
    if len(values) != len(flows):
        return values
    return [value._replace(vehicles=flow.amount) for value, flow in zip(values, flows, strict=True)]


def mean(measure: str, values: Sequence[IndexedValue]) -> float | None:
    """Average as `resampling.aggregate_measure` does: by vehicles if all are counted, and speeds harmonically."""
    pairs = [(value.amount, value.vehicles) for value in values if value.amount is not None]
    if not pairs:
        return None
    weights = [vehicles for _, vehicles in pairs if vehicles is not None]
    if measure == "occupancy_pct" or len(weights) < len(pairs) or not any(weights):
        weights = [1] * len(pairs)
    terms = list(zip((amount for amount, _ in pairs), weights, strict=True))
    if measure == "speed_kmh":
        return sum(weights) / (sum(weight / amount for amount, weight in terms) or 1)
    return sum(weight * amount for amount, weight in terms) / sum(weights)


def _by_lane(values: Iterable[IndexedValue], channels: Channels) -> dict[str, list[IndexedValue]]:
    lanes = defaultdict(list)
    for value in values:
        lanes[channels[value.key].lane].append(value)
    return lanes
