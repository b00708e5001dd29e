"""`od-patterns`: predicts the class of each coming interval, and returns that class's mean matrix.

Matrices are classified by the trips between the busiest zones (`pattern_classes`). The coming classes are
those that followed the past run of classes most like the latest run (`pattern_sequences`). The method comes
from a paper on regular and particular patterns in O-D time series, tested on Chicago's bike share.
"""

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.pattern_classes import MatrixClassifier
from demand.forecasting.pattern_sequences import most_common_class, next_classes, tune_rule
from sections.arrays import Bools, Floats, Ints

_MAX_INTERVALS = 1344
"""How far back the method looks: eight weeks, if the intervals are hours."""


def forecast_patterns(history: DemandHistory) -> DemandForecast:
    """Classify the recent matrices, predict the coming classes, and return the mean matrix of each."""
    parameters, steps = history.parameters, len(history.horizon)
    periods = history.now - np.arange(_MAX_INTERVALS, 0, -1)[:, None]
    matrices, known = matrices_between(
        history, periods, busiest_zones(history, periods, parameters.pattern_zones)
    )
    if not known.any():
        return DemandForecast(history.mean(periods[:0] + history.horizon))
    classifier, labels = MatrixClassifier(matrices), np.full(len(periods), -1)
    labels[known] = classifier.at(classifier.delta_for(parameters.pattern_classes)).labels
    (coming,), (candidates,) = next_classes(
        labels, np.array([len(labels)]), tune_rule(labels), steps, most_common_class(labels)
    )
    centres = {label: history.mean(periods[labels == label])[0] for label in set(coming.tolist())}
    named = ", ".join(str(label + 1) for label in coming)
    note = f"classes {named} of {labels.max() + 1}, from {candidates} candidates"
    return DemandForecast(np.array([centres[label] for label in coming.tolist()]), notes=(note,))


def busiest_zones(history: DemandHistory, periods: Ints, count: int) -> Ints:
    """Return the sorted indices of up to `count` zones with the most entries and exits in `periods`."""
    trips = np.nansum(history.zone_totals(periods.ravel()), axis=(0, 1))
    busiest = np.argsort(-trips, kind="stable")[:count]
    return np.asarray(np.sort(busiest[: max(np.count_nonzero(trips), 1)]))


def matrices_between(history: DemandHistory, periods: Ints, zones: Ints) -> tuple[Floats, Bools]:
    """Sum each row of `periods` into one flattened matrix of the trips between `zones`.

    Returns the (row, pair) matrices of the complete rows, and a mask of those rows. A row is complete if
    all its expected periods are known.
    """
    known = history.known(periods)
    is_whole = np.asarray((known | ~history.periods.is_expected(periods)).all(axis=1) & known.any(axis=1))
    rows = [history.weighted_sum(own)[np.ix_(zones, zones)].ravel() for own in periods[is_whole]]
    return np.array(rows, np.float32).reshape(-1, len(zones) ** 2), is_whole
