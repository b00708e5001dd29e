"""The `boosted` and `pretrained` methods: a model corrects a base forecast from analogs and the usual profile.

The two differ only in their model. `pretrained` always has the one that is shipped with Roadcast. `boosted`,
the default, has it too until a model that was trained further on the store's own history does better. The
methods are Roadcast's own, not a paper's. Their features and learners are in `sections.learning`.
"""

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOT_MIN
from sections.history.last_readings import last_speeds, reading_lag, silent_section_notes
from sections.history.nan_statistics import nan_quantiles, nan_to_zero
from sections.history.view import History, cached_per_issue
from sections.learning.features import FeatureTable, feature_table
from sections.learning.historical_features import date_pools, usual_profiles
from sections.learning.network_model import RECENT_SLOTS, USUAL_OFFSETS, RecentTraffic, calendar_inputs
from sections.learning.steps import MAX_LAG_SLOTS, PREDICTED_STEPS, change_between_steps, interpolation
from sections.measures import SPEED
from sections.methods.contract import MatchedDate, SpeedEstimate
from sections.methods.flows import forecast_flows
from sections.parameters import Analog
from sections.scoring.calibration import spread_scenarios

_TIMING_SHARE = 0.8
"""How much the range widens between two predicted steps, as nothing says just when a queue forms or clears."""
_PROBABILITY_CURVE = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1), (0, 0.09, 0.33, 0.6, 0.81, 0.95, 1)
_WIDTH_BY_SPEED = (15, 30, 50), (0.7, 0.88, 1)
"""The noise that training adds to the inputs makes every model too unsure of a queue. These two curves undo that.

They give the true frequency for the model's probability, and a factor of the range for the speed in km/h.
"""


def boosted(history: History) -> SpeedEstimate:
    """Predict the speed, its range and the chance of congestion at the PREDICTED_STEPS, and interpolate between.

    If the readings are late, the prediction is made from where they end, and reaches that much further. Late
    data then costs no more than the longer horizon does.

    Raises RoadcastError if the history has no model that was trained on earlier dates with these features.
    """
    model, lag = history.model, reading_lag(history, MAX_LAG_SLOTS)
    known = history.rewound(lag)
    table, matches, date_speeds, bend_kmh = _features_and_dates(known, model.analog, lag)
    predicted = model.predict(table.names, table.values)
    predicted[0] += table.base_kmh
    speed, below, above, probability = interpolation(lag) @ predicted
    # Between the predicted steps, the forecast takes on half of the matched dates' departure from a straight line.
    speed += bend_kmh / 2
    timing = _TIMING_SHARE * change_between_steps(predicted[0], lag)
    narrowing = np.interp(speed, *_WIDTH_BY_SPEED).astype(np.float32)
    p10, p90 = speed - narrowing * np.hypot(below, timing), speed + narrowing * np.hypot(above, timing)
    probability = np.interp(probability, *_PROBABILITY_CURVE).astype(np.float32)
    window_min = model.analog.window_min
    return SpeedEstimate(
        speed_kmh=speed,
        scenarios_kmh=spread_scenarios(date_speeds, speed, p10, p90),
        matches=matches,
        notes=silent_section_notes(history, last_speeds(history, window_min // SLOT_MIN)[0], window_min),
        range_kmh=(p10, p90),
        congestion_probability=np.where(np.isnan(speed), np.float32("nan"), probability),
        flows=forecast_flows(history) if history.needs_flows else None,
        recent=None if model.network is None else _recent_traffic(known, lag, predicted[0]),
    )


@cached_per_issue
def _features_and_dates(
    known: History, search: Analog, lag_slots: int
) -> tuple[FeatureTable, tuple[MatchedDate, ...], Floats, Floats]:
    """Return all that no model changes: the features, the matched dates, their speeds, and the bend of those.

    The bend is how far the dates' median lies from straight lines between the predicted steps, as (step, detector).
    """
    table = feature_table(known, search)
    matches, date_speeds = table.analogs.top_dates(known, lag_slots)
    (median,) = nan_quantiles(date_speeds, [0.5])
    straight = interpolation(lag_slots) @ median[np.maximum(PREDICTED_STEPS - lag_slots, 0)]
    return table, matches, date_speeds, nan_to_zero(median - straight)


def _recent_traffic(history: History, lag_slots: int, predicted_kmh: Floats) -> RecentTraffic:
    is_off = history.calendar.is_day_off(history.today + np.arange(2)).astype(np.int64)
    return RecentTraffic(
        lag_slots=lag_slots,
        speeds=history.readings(SPEED).of_five_minutes().before(history.now, RECENT_SLOTS).T,
        usual=usual_profiles(history, date_pools(history), USUAL_OFFSETS),
        calendar=calendar_inputs(np.array(history.slot_of_day), *is_off),
        predicted_kmh=predicted_kmh,
    )
