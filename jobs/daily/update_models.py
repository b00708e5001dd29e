"""Retrain and recalibrate the stored methods when they are due."""

import zlib

from jobs.daily.training import Trainer
from jobs.runtime.forecasting.forecaster import Forecaster, load_forecaster
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import date_of
from sections.errors import RoadcastError
from sections.learning.model import MODEL_VERSION
from sections.methods.registry import METHODS
from storage.arrays.models import load_model, save_model
from storage.database.tables.models import TrainingAttempt, save_attempt, was_attempted


def update_models(
    workspace: Workspace, snapshot: Snapshot, method: str, today: int
) -> tuple[list[str], list[str]]:
    """Retrain or recalibrate the method if that is due, and save the result.

    Returns lines that say what was done, and lines that say what failed.
    """
    with workspace.database.lock("training"):
        try:
            done = _update_if_due(workspace, Trainer(workspace, snapshot, today), method, today)
        except RoadcastError as error:
            return [], [f"Training {method} failed: {error}"]
    return [done] if done else [], []


def _update_if_due(workspace: Workspace, learner: Trainer, method: str, today: int) -> str | None:
    days, parameters = learner.days, workspace.settings.parameters
    # A calibration of the shipped model must not put off the first training.
    version = zlib.crc32(repr((parameters, MODEL_VERSION, learner.trains_model(method))).encode())
    recent = range(int(days.max(initial=0)) + 1 - parameters.training.every_days, today)
    rival = load_forecaster(workspace, method, today)
    with workspace.database.snapshot() as connection:
        is_due = not was_attempted(connection, method, recent, version)
    if not _is_readable(workspace, rival):
        rival, is_due = Forecaster(method), True
    if not is_due:
        return None
    learned = learner.learn(method, rival)
    if learned is None:
        needed = parameters.training.fewest_days
        waiting = f"Model: {method} uses the shipped model until {needed} dates have ended; {len(days)} have"
        return waiting if METHODS[method].learns == "model" else None
    forecaster, attempt = learned
    if attempt.accepted and forecaster.unsaved_model:
        save_model(workspace.objects, forecaster.unsaved_model)
    with workspace.database.transaction() as connection:
        save_attempt(connection, method, version, attempt)
    return _describe_attempt(method, attempt)


def _is_readable(workspace: Workspace, forecaster: Forecaster) -> bool:
    """Return whether the forecaster's model, if it has one, loads from the store and not just from the cache."""
    try:
        if forecaster.fitted and forecaster.fitted.model_key:
            load_model.__wrapped__(workspace.objects.url, forecaster.fitted.model_key)
    except RoadcastError:
        return False
    return True


def _describe_attempt(method: str, attempt: TrainingAttempt) -> str:
    until = f"on dates up to {date_of(attempt.fitted.last_day)}"
    if attempt.rival_name is None:
        return f"Ranges: {method} calibrated {until}"
    if attempt.mae_kmh is None or attempt.rival_mae_kmh is None:
        return f"Model: {method} trained {until}"
    is_shipped = attempt.fitted.model_key is None
    outcome = (
        ", and refused" if not attempt.accepted else ", and the shipped model kept" if is_shipped else ""
    )
    return (
        f"Model: {method} trained {until}{outcome}; on held-out dates it is off by "
        f"{attempt.mae_kmh:.2f} km/h, the {attempt.rival_name} model by {attempt.rival_mae_kmh:.2f}"
    )
