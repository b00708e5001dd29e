"""The O-D methods by name."""

from collections.abc import Callable

from demand.estimation.live_forecast import CountMethod
from demand.estimation.od_kalman import kalman_change
from demand.estimation.od_neural import neural_change
from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.od_analog import analog
from demand.forecasting.od_dyna import dyna
from demand.forecasting.od_knn import multilevel, point, single
from demand.forecasting.od_patterns import patterns
from demand.forecasting.od_weekly import weekly
from sections.errors import InputError

DemandMethod = Callable[[DemandHistory], DemandForecast]
DEMAND_METHODS: dict[str, DemandMethod] = {
    "od-analog": analog,
    "od-single": single,
    "od-multilevel": multilevel,
    "od-point": point,
    "od-patterns": patterns,
    "od-dyna": dyna,
    "od-weekly": weekly,
}
COUNT_METHODS: dict[str, CountMethod] = {
    "od-kalman": lambda today: kalman_change(today.window, today.parameters),
    "od-neural": lambda today: neural_change(today.usual_day, today.window, today.parameters),
}
"""These need the detectors' live counts, and none of today's demand."""


def demand_method_named(name: str) -> DemandMethod | CountMethod:
    methods: dict[str, DemandMethod | CountMethod] = {**DEMAND_METHODS, **COUNT_METHODS}
    if name not in methods:
        raise InputError(f'There is no O-D method "{name}". Choose from: {", ".join(methods)}.')
    return methods[name]
