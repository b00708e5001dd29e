"""The feature table of one section at one issue time, with a value for each predicted step and detector.

This module puts together the historical, recent and propagation features, and adds those of the analogs. The
features' names and order are stored in each model, and their values give its weights their meaning: any
change to them needs a new MODEL_VERSION.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOTS_PER_DAY
from sections.history.nan_statistics import nan_mean, nan_means, nan_quantiles, nan_to_zero
from sections.history.readings import ReadingRequest
from sections.history.usual_speeds import free_flow_kmh, weekly_quantile
from sections.history.view import History
from sections.learning import recent_features
from sections.learning.historical_features import date_pools, speed_profiles, usual_flow
from sections.learning.propagation_features import propagation_features
from sections.learning.recent_features import LAGS, Features
from sections.learning.steps import PREDICTED_STEPS
from sections.matching.analogs import Analogs, find_analogs
from sections.measures import FLOW, OCCUPANCY, SPEED
from sections.network.global_section import GlobalSection
from sections.parameters import Analog

CANDIDATE_SPEED = "candidate:"
"""The prefix of a feature that is another estimate of the speed, given as its difference from the base speed."""

_OFFSETS = np.concatenate([LAGS, PREDICTED_STEPS])
"""Slots from now at which past dates are read. Row _NOW is the last interval; rows _AHEAD are the predicted steps."""
_NOW, _AHEAD = len(LAGS) - 1, slice(len(LAGS), None)
_FADE = np.exp(-(PREDICTED_STEPS[:, None] + 1) / 9, dtype=np.float32)
"""(predicted step, 1): the share of today's gap that the base speed keeps. Its time constant is 45 minutes."""
_FLOW_DAYS = 42
_LAST_DAY = np.array([*range(-SLOTS_PER_DAY, -12, 6), *range(-12, 0)])
"""The slots, counted from now, that sample the last day: every half hour, and all of the last hour."""


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """What the model is given for one section at one issue time, and the analogs that it was computed from."""

    names: tuple[str, ...]
    values: Floats
    """(feature, predicted step, detector), with 0 for what is unknown."""
    base_kmh: Floats
    """(predicted step, detector): the base speed, whose error the model learns. NaN without any speed."""
    analogs: Analogs


def feature_requests(section: GlobalSection) -> list[ReadingRequest]:
    """Return the readings that the features use: all speeds, six weeks of flow, and a day of occupancy."""
    columns = section.road_columns
    return [
        ReadingRequest(SPEED, columns),
        ReadingRequest(FLOW, columns, _FLOW_DAYS),
        ReadingRequest(OCCUPANCY, columns, 1),
    ]


def feature_table(history: History, search: Analog) -> FeatureTable:
    """Compute every feature, and the base speed. `search` holds the settings of the search for analogs."""
    dates, free_flow = date_pools(history), free_flow_kmh(history)
    profiles = speed_profiles(history, dates, _OFFSETS)
    has_profile = ~np.isnan(profiles["alike_p50"])
    if not has_profile.all() or np.isnan(free_flow).any():
        typical, high = _recent_levels(history)
        profiles = {name: np.where(np.isnan(cells), typical, cells) for name, cells in profiles.items()}
        free_flow = np.where(np.isnan(free_flow), high, free_flow)
    usual = (profiles["alike_p50"] + profiles["same_type_p50"]) / 2
    levels, own = recent_features.recent_speeds(history, usual[_NOW])
    own |= recent_features.gaps_to_usual(history, usual, profiles)
    last = levels["last"]

    analogs = find_analogs(history, search)
    # A second search, of the last minutes only, sees a queue that has just formed.
    sudden = find_analogs(history, _sudden_search(search))
    candidates, features = _analog_features(history, "analog", analogs, usual, last)
    sudden_candidates, sudden_features = _analog_features(history, "sudden", sudden, usual, last)
    gap = nan_to_zero(last - usual[_NOW])
    # The base is the mean of two forecasts, the analogs' median and the usual speed, each with its fading gap.
    base = (candidates["analog_p50"] + usual[_AHEAD] + (features["analog_gap"] + gap) * _FADE) / 2
    base = np.where(np.isnan(base), nan_mean(base), base)
    candidates |= sudden_candidates | levels | {name: profile[_AHEAD] for name, profile in profiles.items()}

    flow, capacity = usual_flow(history, dates, _OFFSETS), weekly_quantile(history, FLOW, 0.95) + 1
    volume = recent_features.volume_features(history, flow[: len(LAGS)], capacity)
    ripple = profiles["alike_unsmoothed"] - profiles["alike_p50"]
    around = recent_features.section_surroundings(history.section).columns_at_offset
    share, angle = base / free_flow, history.times_of_day(PREDICTED_STEPS)[:, None] / SLOTS_PER_DAY % 1
    features |= (
        sudden_features
        | own
        | {CANDIDATE_SPEED + name: candidate - base for name, candidate in candidates.items()}
    )
    features |= {
        CANDIDATE_SPEED + "gap": gap,
        CANDIDATE_SPEED + "ripple": ripple[_AHEAD],
        CANDIDATE_SPEED + "ripple_now": ripple[_NOW],
        "free_flow": free_flow,
        "base": base,
        "last": last,
        "has_profile": has_profile[_AHEAD].astype(np.float32),
        "alike_dates": 1 / (1 + len(dates.pools[0])),
        "same_type_dates": 1 / (1 + dates.same_type_count),
        "is_probe": history.section.is_probe.astype(np.float32),
        "reading_step": float(np.log(history.series(SPEED).step)),
        "usual_noise": nan_mean(np.abs(profiles["yesterday_p50"] - usual)[_AHEAD].clip(0, 10)),
        "last_share": last / free_flow,
        "usual_share": usual[_NOW] / free_flow,
        "base_share": share,
        "base_share-1": share[:, around[-1]] - share,
        "base_share+1": share[:, around[1]] - share,
        "usual_change": usual[_AHEAD] - usual[_NOW],
        "usual_spread": (profiles["alike_p90"] - profiles["alike_p10"])[_AHEAD],
        "usual_flow": flow[_AHEAD] / capacity,
        "usual_flow_change": (flow[_AHEAD] - flow[_NOW]) / capacity,
        "horizon": np.log1p(PREDICTED_STEPS[:, None]),
        "time_of_day": angle,
        "time_sine": np.sin(2 * np.pi * angle),
        "time_cosine": np.cos(2 * np.pi * angle),
        **recent_features.neighbour_features(history.section, last / free_flow, own),
        **volume,
        **propagation_features(
            history.section, PREDICTED_STEPS, last / free_flow, gap, own["gap_15"], volume["flow_excess_15"]
        ),
        **recent_features.calendar_features(history),
        **recent_features.weather_features(history),
        **recent_features.incident_features(history),
    }
    values = np.empty((len(features), *base.shape), np.float32)
    for index, feature in enumerate(features.values()):
        values[index] = feature
    np.copyto(values, 0, where=np.isnan(values))
    return FeatureTable(tuple(features), values, base, analogs)


@lru_cache(maxsize=8)
def _sudden_search(search: Analog) -> Analog:
    return replace(search, window_min=40, recency_min=7.5, least_weight=0, neighbours=10)


def _recent_levels(history: History) -> Floats:
    """Return each detector's median and high speed over the last day, which stand in until it has a profile."""
    return nan_quantiles(history.readings(SPEED).at(history.now + _LAST_DAY), [0.6, 0.9])


def _analog_features(
    history: History, name: str, analogs: Analogs, usual: Floats, last_kmh: Floats
) -> tuple[dict[str, Floats], Features]:
    """Return the candidate speeds that one search gives, as (predicted step, detector), and features of its match.

    The features are today's gap to the analogs' median, and the largest distance among the five best analogs.
    """
    speeds = analogs.speeds(history, _OFFSETS[_NOW:])
    by_rank = 1 / (np.arange(len(speeds)) + 3.0)
    pooled = np.concatenate([nan_quantiles(speeds, [0.2, 0.5, 0.8]), nan_means(speeds, by_rank[None])])
    np.copyto(pooled, usual[_NOW:], where=np.isnan(pooled))
    candidates = {
        f"{name}_{how}": cells[1:] for how, cells in zip(("p20", "p50", "p80", "mean"), pooled, strict=True)
    }
    distance = analogs.distance_kmh[np.arange(len(last_kmh)), analogs.nearest[:5]].max(axis=0, initial=0)
    return candidates, {
        f"{name}_gap": nan_to_zero(last_kmh - pooled[1, 0]),
        f"{name}_distance": np.minimum(distance, 50),
    }
