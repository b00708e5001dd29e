"""Search a method's parameters on past days, and validate the best on later days."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.snapshot import Snapshot, locked_snapshot
from jobs.runtime.workspace import Workspace
from jobs.tune.sample import TuningSample
from sections.arrays import Floats, Ints
from sections.clock import date_of
from sections.errors import InputError
from sections.methods.registry import get_method
from sections.parameters import Parameters
from sections.scoring.tuning import (
    TUNABLE_TABLES,
    ParameterComparison,
    SearchBudget,
    SearchSpace,
    search,
    search_space,
)

log = logging.getLogger(__name__)

_WARM_UP_DAYS = 7
"""The first dates are skipped, as they have too little history before them to match with."""
_MIN_DAYS, _DEFAULT_DAYS = 7, 42
"""The minimum number of dates for the search, and again for validation; and the default for both together."""
_SEARCH_FORECASTS, _VALIDATION_FORECASTS = 700, 4000
"""How many section forecasts each candidate is scored on, whatever the size of the network."""


@dataclass(frozen=True, eq=False)
class TuningResult:
    """The old and new parameters, compared on the search days (`searched`) and on the later days (`judged`)."""

    space: SearchSpace
    old: Parameters
    new: Parameters
    search_days: Ints
    later_days: Ints
    searched: ParameterComparison
    judged: ParameterComparison

    @property
    def changes(self) -> dict[str, float]:
        """The new value of each parameter that changed."""
        old, new = (vars(getattr(parameters, self.space.table)) for parameters in (self.old, self.new))
        return {name: value for name, value in new.items() if value != old[name]}


def method_to_tune(method: str) -> str:
    """Return the method whose errors tuning measures. For a method with a model that is `analog`, which matches
    alike.
    """
    matcher = "analog" if get_method(method).fallback else method
    if matcher not in TUNABLE_TABLES:
        raise InputError(
            f'The method "{method}" has nothing to tune. Choose one of: {", ".join(TUNABLE_TABLES)}.'
        )
    return matcher


def tune(
    workspace: Workspace, method: str, first_day: int | None, last_day: int | None, effort: SearchBudget
) -> TuningResult:
    """Search for better parameters, and compare them with the current ones on later days. No setting is saved."""
    method, old = method_to_tune(method), workspace.settings.parameters
    with locked_snapshot(workspace) as snapshot:
        search_days, later_days = _split(_select_days(workspace, snapshot, first_day, last_day))
        # Pass no methods, so that no thresholds are stored: each candidate computes its own.
        plan = update_inputs_and_plan(
            workspace, snapshot, range(search_days[0] - old.matching.threshold_days, later_days[-1] + 1), []
        )
        earlier = TuningSample(workspace, plan, search_days, _SEARCH_FORECASTS, effort.seed)
        later = TuningSample(workspace, plan, later_days, _VALIDATION_FORECASTS, effort.seed)
        space = search_space(method, earlier.weights_in_use() if TUNABLE_TABLES[method] == "matching" else ())
        log.info(
            "Searching [%s] on %s, to be judged on %s",
            space.table,
            format_day_span(search_days),
            format_day_span(later_days),
        )
        new = _search(earlier, method, space, old, effort)
        searched, judged = (_compare(sample, method, old, new) for sample in (earlier, later))
    return TuningResult(space, old, new, search_days, later_days, searched, judged)


def format_day_span(days: Ints) -> str:
    """Return the first and last of `days` as text."""
    return f"{date_of(days[0])} to {date_of(days[-1])}"


def _select_days(
    workspace: Workspace, snapshot: Snapshot, first_day: int | None, last_day: int | None
) -> Ints:
    """Return the ended dates to tune on, or raise InputError if there are too few."""
    end = workspace.data_until()
    ended = snapshot.days_before(0 if end is None else int(snapshot.clock.day(end)))
    days, needed = ended[_WARM_UP_DAYS:], 2 * _MIN_DAYS
    if len(days) < needed:
        raise InputError(
            f"Too little history to tune: {len(ended)} of the {_WARM_UP_DAYS + needed} dates needed have ended. "
            "Load more with `roadcast ingest PATH`."
        )
    asked = days if last_day is None else days[days <= last_day]
    asked = asked[-_DEFAULT_DAYS:] if first_day is None else asked[asked >= first_day]
    if len(asked) < needed:
        raise InputError(
            f"--from and --to leave {len(asked)} of the {needed} dates needed to tune. "
            f"Widen them within {format_day_span(days)}."
        )
    return asked


def _split(days: Ints) -> tuple[Ints, Ints]:
    """Split the dates into those to search on and the last third, or at least a week, to validate on."""
    later = max(len(days) // 3, _MIN_DAYS)
    return days[:-later], days[-later:]


def _search(
    sample: TuningSample, method: str, space: SearchSpace, old: Parameters, effort: SearchBudget
) -> Parameters:
    best_kmh: list[float] = []

    def mae_kmh(candidates: Sequence[Parameters]) -> Floats:
        label = f"Generation {len(best_kmh) + 1} of {effort.generations}"
        errors, points = _measured_errors(sample, label, method, candidates)
        found: Floats = errors.sum(axis=1) / points.sum(axis=1)
        best_kmh.append(float(found.min()))
        log.info("%s: the best is off by %.3f km/h", label, min(best_kmh))
        return found

    return search(space, old, mae_kmh, effort)


def _compare(sample: TuningSample, method: str, old: Parameters, new: Parameters) -> ParameterComparison:
    errors, points = _measured_errors(sample, "Comparing", method, [old, new])
    return ParameterComparison(errors[0], errors[1], points[0])


def _measured_errors(
    sample: TuningSample, label: str, method: str, candidates: Sequence[Parameters]
) -> tuple[Floats, Floats]:
    errors, points = sample.errors(label, method, candidates)
    if not points.any():
        raise InputError(
            f"No speeds were found from {format_day_span(sample.days)}. Choose other dates with --from and --to."
        )
    return errors, points
