"""The features of one section at one issue time: a row for each detector and anchor step."""

from dataclasses import dataclass, replace

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOTS_PER_DAY
from sections.history.nan_statistics import mean_of_known, means_of_known, or_zero, quantiles
from sections.history.readings import Need
from sections.history.usual_speeds import free_flow_kmh, weekly_quantile
from sections.history.view import History
from sections.learning import recent_features as present
from sections.learning.historical_features import past_dates, speed_guides, usual_flow
from sections.learning.model import ANCHORS
from sections.learning.propagation_features import carried
from sections.learning.recent_features import LAGS, Features
from sections.matching.analogs import Analogs, find_analogs
from sections.measures import FLOW, OCCUPANCY, SPEED
from sections.network.global_section import GlobalSection
from sections.parameters import Analog

LEAD = "lead:"
"""Marks a feature that is another guess at the speed, as its difference from the base."""

_OFFSETS = np.concatenate([LAGS, ANCHORS])
_NOW, _AHEAD = len(LAGS) - 1, slice(len(LAGS), None)
_FADE = np.exp(-(ANCHORS[:, None] + 1) / 9, dtype=np.float32)
_FLOW_DAYS = 42


@dataclass(frozen=True, eq=False)
class FeatureTable:
    names: tuple[str, ...]
    values: Floats
    """(feature, anchor, detector), with 0 for what is unknown."""
    base_kmh: Floats
    """(anchor, detector): a first guess, whose error is what is learned. NaN without any history."""
    analogs: Analogs


def feature_needs(section: GlobalSection) -> list[Need]:
    columns = section.road_columns
    return [Need(SPEED, columns), Need(FLOW, columns, _FLOW_DAYS), Need(OCCUPANCY, columns, 1)]


def feature_table(history: History, rules: Analog) -> FeatureTable:
    dates, free_flow = past_dates(history), free_flow_kmh(history)
    guides = speed_guides(history, dates, _OFFSETS)
    usual = (guides["alike_p50"] + guides["same_type_p50"]) / 2
    levels, own = present.recent_speeds(history, usual[_NOW])
    own |= present.gaps_to_usual(history, usual, guides)
    last = levels["last"]

    analogs = find_analogs(history, rules)
    # A second search, of the last minutes only, sees a queue that has just formed.
    sudden = find_analogs(
        history, replace(rules, window_min=40, recency_min=7.5, least_weight=0, neighbours=10)
    )
    leads, features = _from_analogs(history, "analog", analogs, usual, last)
    sudden_leads, sudden_features = _from_analogs(history, "sudden", sudden, usual, last)
    gap = or_zero(last - usual[_NOW])
    base = (leads["analog_p50"] + usual[_AHEAD] + (features["analog_gap"] + gap) * _FADE) / 2
    base = np.where(np.isnan(base), mean_of_known(base), base)
    leads |= sudden_leads | levels | {name: guide[_AHEAD] for name, guide in guides.items()}

    flow, capacity = usual_flow(history, dates, _OFFSETS), weekly_quantile(history, FLOW, 0.95) + 1
    volume = present.traffic_volume(history, flow[: len(LAGS)], capacity)
    ripple = guides["alike_unsmoothed"] - guides["alike_p50"]
    around = present.surroundings_of(history.section).places_on
    share, angle = base / free_flow, history.times_of_day(ANCHORS)[:, None] / SLOTS_PER_DAY % 1
    features |= sudden_features | own | {LEAD + name: lead - base for name, lead in leads.items()}
    features |= {
        LEAD + "gap": gap,
        LEAD + "ripple": ripple[_AHEAD],
        LEAD + "ripple_now": ripple[_NOW],
        "free_flow": free_flow,
        "usual_noise": mean_of_known(np.abs(guides["yesterday_p50"] - usual)[_AHEAD].clip(0, 10)),
        "last_share": last / free_flow,
        "usual_share": usual[_NOW] / free_flow,
        "base_share": share,
        "base_share-1": share[:, around[-1]] - share,
        "base_share+1": share[:, around[1]] - share,
        "usual_change": usual[_AHEAD] - usual[_NOW],
        "usual_spread": (guides["alike_p90"] - guides["alike_p10"])[_AHEAD],
        "usual_flow": flow[_AHEAD] / capacity,
        "usual_flow_change": (flow[_AHEAD] - flow[_NOW]) / capacity,
        "horizon": np.log1p(ANCHORS[:, None]),
        "time_of_day": angle,
        "time_sine": np.sin(2 * np.pi * angle),
        "time_cosine": np.cos(2 * np.pi * angle),
        **present.neighbours(history.section, last / free_flow, own),
        **volume,
        **carried(history.section, ANCHORS, last / free_flow, gap, own["gap_15"], volume["flow_excess_15"]),
        **present.calendar(history),
        **present.weather(history),
        **present.incidents(history),
    }
    values = np.empty((len(features), *base.shape), np.float32)
    for row, feature in zip(values, features.values(), strict=True):
        row[...] = feature
    np.copyto(values, 0, where=np.isnan(values))
    return FeatureTable(tuple(features), values, base, analogs)


def _from_analogs(
    history: History, name: str, analogs: Analogs, usual: Floats, last_kmh: Floats
) -> tuple[dict[str, Floats], Features]:
    """Guesses at the speed, as (anchor, detector), and features of the match."""
    speeds = analogs.speeds(history, _OFFSETS[_NOW:])
    by_rank = 1 / (np.arange(len(speeds)) + 3.0)
    pooled = np.concatenate([quantiles(speeds, [0.2, 0.5, 0.8]), means_of_known(speeds, by_rank[None])])
    np.copyto(pooled, usual[_NOW:], where=np.isnan(pooled))
    leads = {
        f"{name}_{how}": cells[1:] for how, cells in zip(("p20", "p50", "p80", "mean"), pooled, strict=True)
    }
    distance = np.take_along_axis(analogs.distance_kmh.T, analogs.nearest[:5], axis=0).max(axis=0, initial=0)
    return leads, {
        f"{name}_gap": or_zero(last_kmh - pooled[1, 0]),
        f"{name}_distance": np.minimum(distance, 50),
    }
