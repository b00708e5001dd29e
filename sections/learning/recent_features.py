"""Recent features: each detector's last readings, those of its neighbours, and the calendar, weather and incidents.

A feature here is (detector,), or one number for the whole section. A "gap" is today's speed less the usual
speed at that time of day, in km/h.
"""

from collections.abc import Mapping
from functools import cache, lru_cache

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.history.date_list import FRIDAY, HOLIDAY, SATURDAY, is_day_off
from sections.history.incidents import RECENT_SLOTS
from sections.history.nan_statistics import moving_average, nan_mean, nan_means, nan_quantiles, nan_to_zero
from sections.history.view import History, cached_per_day
from sections.learning.historical_features import SMOOTHING_WEIGHTS
from sections.measures import FLOW, OCCUPANCY, SPEED
from sections.network.global_section import GlobalSection

Features = dict[str, Floats | float]

LAGS = np.array([-48, -43, -38, -33, -28, -23, -18, -13, -8, -3, -1])
"""The slots, counted from now, at which today is compared with past dates. They span four hours."""

_LAST_HOUR = np.arange(-SLOTS_PER_HOUR, 0)
_SMALL_GAP_KMH = 5
"""Gaps clipped to this show a shift in the level of free flow, which outlasts any queue."""
_INCIDENT_AHEAD_KM, _INCIDENT_BEHIND_KM = 6.0, 1.5
"""An incident's weight falls to zero at this distance downstream of a detector, and upstream of it."""


class Surroundings:
    """Each detector's neighbours within its section."""

    def __init__(self, section: GlobalSection) -> None:
        columns, carriageway = section.road_columns, section.carriageway
        first, stop = (np.searchsorted(carriageway, carriageway, side=side) for side in ("left", "right"))
        self.columns_at_offset = {
            places: np.clip(columns + places, first, stop - 1) for places in (-3, -2, -1, 1, 2, 3)
        }
        """The column so many detectors downstream (upstream, if negative), stopping at the carriageway's end."""
        ahead, same = columns - columns[:, None], carriageway == carriageway[:, None]
        road = np.array([name for name, _ in section.carriageways])[carriageway]
        apart_km = np.abs(section.position_km - section.position_km[:, None])
        weights = {
            "downstream": same * (ahead > 0) * np.exp(-np.abs(ahead) / 4),
            "upstream": same * (ahead < 0) * np.exp(-np.abs(ahead) / 4),
            "opposite": ~same * (road == road[:, None]) * np.exp(-apart_km / 3),
        }
        self.mean_weights = {
            # Weights too small to matter would be denormal, and slow.
            name: (w / np.maximum(w.sum(axis=1, keepdims=True), 1e-9)).round(6).astype(np.float32)
            for name, w in weights.items()
        }
        """(detector, other detector) matrices that give a weighted mean of the neighbours on each side."""


section_surroundings = lru_cache(maxsize=512)(Surroundings)


def _exponential_means(values: Floats, lags: Ints, *time_constants: float) -> Floats:
    """Return exponentially weighted means of `values` over `lags`, one for each time constant, given in slots."""
    return nan_means(values, _fading_weights(tuple(lags.tolist()), time_constants))


@cache
def _fading_weights(lags: tuple[int, ...], time_constants: tuple[float, ...]) -> Floats:
    return np.asarray(np.exp((np.array(lags) + 1) / np.array(time_constants)[:, None]))


def recent_speeds(history: History, usual_kmh: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return two sets of features of the last hour: levels of speed, and trends, in km/h.

    A detector with no reading in that hour is taken to be at `usual_kmh`.
    """
    recent = history.readings(SPEED).before(history.now, len(_LAST_HOUR))
    means = _exponential_means(recent, _LAST_HOUR, 0.25, 1.5, 4)
    silent = np.isnan(means[0])
    last, ten_minutes, twenty_minutes = np.where(silent, usual_kmh, means)
    lowest, median, highest = nan_quantiles(recent, [0, 0.5, 1])
    levels = {
        "last": last,
        "ten_minutes": ten_minutes,
        "twenty_minutes": twenty_minutes,
        "hour_median": median,
    }
    return levels | {f"before_last_{n}": recent[-1 - n] for n in (1, 2, 3, 5)}, {
        "age": np.where(silent, len(recent), np.isnan(recent[::-1]).argmin(axis=0)),
        "change_1": last - recent[-2],
        "change_2": nan_to_zero(last - recent[-3]),
        "trend": last - twenty_minutes,
        "above_lowest": last - lowest,
        "below_highest": highest - last,
        "noise": nan_mean(np.abs(np.diff(recent, axis=0))),
    }


def gaps_to_usual(history: History, usual: Floats, profiles: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the gaps between today's last four hours and past dates, averaged over several spans.

    `usual` and each of `profiles` are (offset, detector), and their first rows are at the LAGS.
    """
    today = moving_average(history.series(SPEED), SPEED.scale, history.now + LAGS, SMOOTHING_WEIGHTS)
    gap = today - usual[: len(LAGS)]
    small_gap = gap.clip(-_SMALL_GAP_KMH, _SMALL_GAP_KMH)
    gaps = dict(
        zip(
            ("gap_15", "gap_60", "gap_240"),
            nan_to_zero(_exponential_means(gap, LAGS, 2, 12, 48)),
            strict=True,
        )
    )
    gaps |= zip(
        ("shift_30", "shift_240"), nan_to_zero(_exponential_means(small_gap, LAGS, 6, 48)), strict=True
    )
    for name in ("last_four_alike_p50", "last_week_p50", "yesterday_p50"):
        small_gap = (today - profiles[name][: len(LAGS)]).clip(-_SMALL_GAP_KMH, _SMALL_GAP_KMH)
        gaps[f"shift_from_{name}"] = _exponential_means(small_gap, LAGS, 24)[0]
    return gaps


def neighbour_features(
    section: GlobalSection, share_of_free_flow: Floats, own: Mapping[str, Floats]
) -> Features:
    """Return the speeds, gaps and trends of the detectors around each detector, and the section's mean gaps.

    `own` holds each detector's own trends and gaps.
    """
    around, features = section_surroundings(section), Features()
    for places, columns in around.columns_at_offset.items():
        features[f"speed{places:+}"] = share_of_free_flow[columns] - share_of_free_flow
        if abs(places) <= 2:
            features[f"gap{places:+}"] = own["gap_15"][columns]
            features[f"change{places:+}"] = own["change_2"][columns]
        if abs(places) == 1:
            features[f"last_change{places:+}"] = own["change_1"][columns]
            features[f"km{places:+}"] = np.abs(section.along_km[columns] - section.along_km)
    trend = nan_to_zero(own["trend"])
    for name, weights in around.mean_weights.items():
        features[f"{name}_gap"], features[f"{name}_trend"] = weights @ own["gap_15"], weights @ trend
    return features | {
        f"section_{name}": float(own[name].mean()) for name in ("gap_15", "shift_30", "gap_240")
    }


def volume_features(history: History, usual_flow: Floats, capacity: Floats) -> Features:
    """Return features of flow, as a share of each detector's capacity, and of occupancy.

    `usual_flow` is (lag, detector), at the LAGS.
    """
    flow, around = history.series(FLOW), section_surroundings(history.section).columns_at_offset
    recent = moving_average(flow, FLOW.scale, history.now + _LAST_HOUR, (1,))
    last, lately = nan_to_zero(_exponential_means(recent, _LAST_HOUR, 0.5, 3) / capacity)
    excess = (moving_average(flow, FLOW.scale, history.now + LAGS, SMOOTHING_WEIGHTS) - usual_flow) / capacity
    excess_15, excess_120 = nan_to_zero(_exponential_means(excess, LAGS, 2, 24))
    occupancy, occupancy_lately = _exponential_means(
        history.readings(OCCUPANCY).before(history.now, len(_LAST_HOUR)), _LAST_HOUR, 0.5, 4
    )
    change = (recent[-1] - recent[-2]) / capacity
    return {
        "has_flow": (~np.isnan(recent)).mean(axis=0),
        "has_occupancy": 1.0 - np.isnan(occupancy),
        "flow": last,
        "flow_lately": lately,
        "vehicles": np.log1p(last * capacity),
        "flow_excess_15": excess_15,
        "flow_excess_120": excess_120,
        "section_flow_excess_15": float(excess_15.mean()),
        "section_flow_excess_120": float(excess_120.mean()),
        **{f"flow_excess{places:+}": excess_15[around[places]] for places in (-2, -1, 1)},
        **{f"flow_trend{places:+}": (last - lately)[around[places]] for places in (-2, -1, 1)},
        **{f"flow_change{places:+}": change[around[places]] for places in (-1, 1)},
        "occupancy-1": occupancy[around[-1]],
        "flow_change": change,
        "occupancy": occupancy,
        "occupancy_trend": occupancy - occupancy_lately,
        "occupancy+1": occupancy[around[1]],
    }


@cached_per_day
def calendar_features(history: History) -> Features:
    """Return flags for a day off, its eve, one that another follows, a holiday, and the day after a day off.

    Finer features, such as the weekday, would only let the model memorise dates.
    """
    travel_type = history.calendar.travel_types(history.today)
    return {
        "day_off": float(is_day_off(history.day_type)),
        "friday": float(travel_type == FRIDAY),
        "saturday": float(travel_type == SATURDAY),
        "holiday": float(history.day_type == HOLIDAY),
        "after_day_off": float(history.calendar.is_day_off(history.today - 1)),
    }


def weather_features(history: History) -> Features:
    """Return the precipitation of the last hour and the last three hours, in mm."""
    return {
        "rain_last_hour": history.precipitation_mm(SLOTS_PER_HOUR),
        "rain_three_hours": history.precipitation_mm(3 * SLOTS_PER_HOUR),
    }


def incident_features(history: History) -> Features:
    """Return weights from 0 to 1 for incidents near each detector, higher for those that are nearer and newer."""
    section, known = history.section, history.incidents
    if not len(known.position_km):
        return dict.fromkeys(("incident", "fresh_incident", "cleared_incident"), 0.0)
    direction = np.where(np.signbit(section.along_km) == np.signbit(section.position_km), 1, -1)
    ahead_km = (known.position_km[:, None] - section.position_km) * direction
    near = (known.carriageway[:, None] == section.carriageway) * np.where(
        ahead_km >= 0, 1 - ahead_km / _INCIDENT_AHEAD_KM, 1 + ahead_km / _INCIDENT_BEHIND_KM
    ).clip(0)
    fresh = (1 - (history.now - known.known_from) / RECENT_SLOTS)[:, None]
    ongoing = np.isinf(known.ended_by)[:, None]
    return {
        "incident": (near * ongoing).max(axis=0, initial=0),
        "fresh_incident": (near * ongoing * fresh**6).max(axis=0, initial=0),
        "cleared_incident": (near * ~ongoing * fresh**2).max(axis=0, initial=0),
    }
