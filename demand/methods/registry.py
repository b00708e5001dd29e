"""The O-D methods by name."""

from collections.abc import Callable

from demand.forecast import DemandForecast
from demand.history import DemandHistory
from demand.methods.analog import analog
from demand.methods.dyna import dyna
from demand.methods.nearest import multilevel, point, single
from demand.methods.patterns import patterns
from demand.methods.weekly import weekly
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


def demand_method_named(name: str) -> DemandMethod:
    if name not in DEMAND_METHODS:
        raise InputError(f'There is no O-D method "{name}". Choose from: {", ".join(DEMAND_METHODS)}.')
    return DEMAND_METHODS[name]
