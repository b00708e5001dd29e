"""`od-weekly`: the baseline, which is the mean of the same weekday and time over the last weeks."""

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory


def forecast_weekly(history: DemandHistory) -> DemandForecast:
    days = history.today - 7 * np.arange(1, history.parameters.weekly_weeks + 1)
    periods = history.same_time(days, history.horizon)
    used = days[history.known(periods).any(axis=1)].tolist()
    return DemandForecast(history.mean(periods), {day: 1 / len(used) for day in used})
