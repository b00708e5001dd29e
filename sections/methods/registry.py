"""The forecasting methods by name. `contract.py` says how to add one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from sections.errors import InputError
from sections.history.readings import ReadingRequest
from sections.history.view import History
from sections.learning.features import feature_requests
from sections.matching.layers import matching_requests
from sections.measures import SPEED
from sections.methods.analog import analog
from sections.methods.boosted import boosted
from sections.methods.cknn import cknn
from sections.methods.contract import SpeedEstimate
from sections.methods.gknn import gknn
from sections.methods.lknn import lknn
from sections.methods.mknn import mknn
from sections.methods.persistence import persistence
from sections.methods.weekly import weekly
from sections.network.global_section import GlobalSection


def _speeds_only(section: GlobalSection) -> list[ReadingRequest]:
    return [ReadingRequest(SPEED, section.road_columns)]


@dataclass(frozen=True)
class Method:
    """A method's function, and what must be loaded or prepared before it is called."""

    estimate: Callable[[History], SpeedEstimate]
    reading_requests: Callable[[GlobalSection], Sequence[ReadingRequest]] = _speeds_only
    """Gives the readings to load for a section. They must include the speeds of all loops and probes."""
    uses_thresholds: bool = False
    """Whether the method needs the best distances of past dates, from which it sets its thresholds for a rematch."""
    fallback: str | None = None
    """Set only for a method that has a model: the name of the method to use where this one fails."""
    learns: Literal["model", "ranges", "nothing"] = "ranges"
    """What `daily` fits to the store's history: a model and its ranges, only the ranges, or nothing."""


METHODS = {
    "boosted": Method(boosted, feature_requests, fallback="pretrained", learns="model"),
    "pretrained": Method(boosted, feature_requests, fallback="analog", learns="nothing"),
    "analog": Method(analog),
    "mknn": Method(mknn, matching_requests, uses_thresholds=True),
    "gknn": Method(gknn, matching_requests),
    "lknn": Method(lknn, matching_requests, uses_thresholds=True),
    "cknn": Method(cknn),
    "weekly": Method(weekly),
    "persistence": Method(persistence),
}


def get_method(name: str) -> Method:
    """Return the method of this name, or raise an InputError that lists the choices."""
    if name not in METHODS:
        raise InputError(f'There is no method "{name}". Choose one of: {", ".join(METHODS)}.')
    return METHODS[name]
