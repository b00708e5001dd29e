"""The centres of the classes that followed the past run of classes most like the last."""

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.pattern_classes import Classifier
from demand.forecasting.pattern_sequences import commonest, next_classes, tuned_rule
from sections.arrays import Bools, Floats, Ints

_MOST_INTERVALS = 1344
"""Eight weeks of hours."""


def patterns(history: DemandHistory) -> DemandForecast:
    rules, steps = history.parameters, len(history.horizon)
    periods = history.now - np.arange(_MOST_INTERVALS, 0, -1)[:, None]
    matrices, known = matrices_between(history, periods, busiest_zones(history, periods, rules.pattern_zones))
    if not known.any():
        return DemandForecast(history.mean(periods[:0] + history.horizon))
    classifier, labels = Classifier(matrices), np.full(len(periods), -1)
    labels[known] = classifier.at(classifier.delta_for(rules.pattern_classes)).labels
    (coming,), (candidates,) = next_classes(
        labels, np.array([len(labels)]), tuned_rule(labels), steps, commonest(labels)
    )
    centres = {label: history.mean(periods[labels == label])[0] for label in set(coming.tolist())}
    named = ", ".join(str(label + 1) for label in coming)
    note = f"classes {named} of {labels.max() + 1}, from {candidates} candidates"
    return DemandForecast(np.array([centres[label] for label in coming.tolist()]), notes=(note,))


# MERGED: The busiest zones' matrices, as rows to classify.


def busiest_zones(history: DemandHistory, periods: Ints, count: int) -> Ints:
    trips = np.nansum(history.zone_totals(periods.ravel()), axis=(0, 1))
    busiest = np.argsort(-trips, kind="stable")[:count]
    return np.asarray(np.sort(busiest[: max(np.count_nonzero(trips), 1)]))


def matrices_between(history: DemandHistory, periods: Ints, zones: Ints) -> tuple[Floats, Bools]:
    """(row, pair): the sum of each row of periods, for those rows of which all that exist are known."""
    known = history.known(periods)
    is_whole = np.asarray((known | ~history.periods.is_expected(periods)).all(axis=1) & known.any(axis=1))
    rows = [history.summed(own)[np.ix_(zones, zones)].ravel() for own in periods[is_whole]]
    return np.array(rows, np.float32).reshape(-1, len(zones) ** 2), is_whole
