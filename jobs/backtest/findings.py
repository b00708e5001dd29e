"""Collect what a backtest's report shows: the scores, and a few more replays for the charts."""

from dataclasses import replace

import numpy as np

from dashboard.reports.backtest import BacktestFindings, HistoryCurve, SpaceTimeDiagram
from jobs.backtest.run import Backtest, BacktestRequest, MethodScores, horizon_to_step
from sections.clock import HORIZON_SLOTS, date_of
from sections.network.carriageways import detectors_by_carriageway, milepost_km
from sections.scoring.forecast_errors import ErrorScores

_FOCUS_MIN, _PICTURE_EVERY_MIN = 60, 15
_HISTORY_DAYS = (3, 7, 14, 28, 56, 112, 224, 448)
_SAMPLE_DETECTOR_TIMES, _MIN_ISSUE_TIMES, _MAX_ISSUE_TIMES = 8000, 12, 96
"""The size of the sample that each length of history is tried on: detectors times issue times, with bounds on the
number of issue times.
"""


def collect_findings(backtest: Backtest) -> BacktestFindings:
    """Collect the report's contents. Call this after every method has been scored."""
    request, tallies = backtest.request, list(backtest.tallies.values())
    focus_min = min(request.horizons_min, key=lambda minutes: abs(minutes - _FOCUS_MIN))
    step, detectors = horizon_to_step(focus_min), backtest.plan.snapshot.network.detectors
    return BacktestFindings(
        title=backtest.title,
        subtitle=f"{backtest.schedule_text}, for {sum(d.kind != 'gate' for d in detectors):,} detectors. "
        f"Times are in {backtest.workspace.clock.timezone}.",
        notes=backtest.notes,
        horizons_min=request.horizons_min,
        departures_min=request.departures_min,
        speeds=backtest.speeds,
        ranges=backtest.ranges,
        congestion=backtest.congestion,
        flows=backtest.flows,
        trips=backtest.trips,
        bottlenecks=backtest.bottlenecks,
        alerts=backtest.alerts,
        focus_min=focus_min,
        mae_by_date={
            t.method: {date_of(day): mae for day, mae in t.mae_by_day(step).items()} for t in tallies
        },
        pictures=_time_space_diagrams(backtest, tallies[0], step),
        history=_history_curve(backtest),
    )


def _time_space_diagrams(backtest: Backtest, tally: MethodScores, step: int) -> list[SpaceTimeDiagram]:
    """Return time-space diagrams of the day with the median error and the day with the largest."""
    errors = tally.mae_by_day(step)
    ranked = sorted(errors, key=errors.__getitem__)
    names = {ranked[(len(ranked) - 1) // 2]: "A typical day", ranked[-1]: "The worst day"} if ranked else {}
    return [_time_space_diagram(backtest, tally, step, day, name) for day, name in names.items()]


def _time_space_diagram(
    backtest: Backtest, tally: MethodScores, step: int, day: int, name: str
) -> SpaceTimeDiagram:
    """Replay one day, and return the forecast and measured speeds of its worst-forecast carriageway."""
    clock, detectors = backtest.workspace.clock, backtest.plan.snapshot.network.detectors
    slots = BacktestRequest(range(day, day + 1), (), _PICTURE_EVERY_MIN).issue_slots(clock)
    # When the clocks go back, one pass of the repeated hour is shown.
    slots = slots[np.unique(clock.wall_slots(slots + step), return_index=True)[1]].tolist()
    issues = backtest.replay("Pictures", tally.forecaster, slots)
    speeds = np.array([np.array([i.speed_kmh[:, step], i.measured_kmh[:, step]]) for i in issues])
    forecast, measured = speeds.transpose(1, 2, 0)
    error = np.nansum(np.abs(forecast - measured), axis=1)
    way, members = max(detectors_by_carriageway(detectors).items(), key=lambda item: error[item[1]].sum())
    return SpaceTimeDiagram(
        f"{name}: {date_of(day):%A %Y-%m-%d}, {' '.join(way)}",
        [clock.time(slot + step) for slot in slots],
        np.array([milepost_km(detectors[index]) for index in members]),
        measured[members],
        forecast[members],
    )


def _history_curve(backtest: Backtest) -> HistoryCurve:
    """Score each method with several lengths of history, up to the length that the first issue time has."""
    longest, parameters = backtest.fits.days_before, backtest.workspace.settings.parameters
    lengths = [days for days in _HISTORY_DAYS if 1.25 * days < longest]
    lengths += [longest] if lengths else []
    count = np.clip(
        _SAMPLE_DETECTOR_TIMES // len(backtest.plan.snapshot.network.detectors),
        _MIN_ISSUE_TIMES,
        _MAX_ISSUE_TIMES,
    )
    slots = sorted(np.random.default_rng(0).permutation(backtest.slots)[:count].tolist())

    def score_with_history(tally: MethodScores, days: int) -> ErrorScores:
        shorter = replace(parameters, dates=replace(parameters.dates, history_days=days))
        scores = ErrorScores(HORIZON_SLOTS)
        for issue in backtest.replay(f"{tally.method}, {days} days", tally.forecaster, slots, shorter):
            scores.add(issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh)
        return scores

    tallies = backtest.tallies.values()
    return HistoryCurve(
        len(slots), lengths, {t.method: [score_with_history(t, days) for days in lengths] for t in tallies}
    )
