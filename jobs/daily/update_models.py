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
    """Retrain or recalibrate the method and its fallback if they are due, and save the results.

    Returns lines that say what was done, and lines that say what failed.
    """
    learner, done, failures = Trainer(workspace, snapshot, today), [], []
    with workspace.database.lock("training"):
        for name in filter(None, (METHODS[method].fallback, method)):
            try:
                done.append(_update_if_due(workspace, learner, name, today))
            except RoadcastError as error:
                failures.append(f"Training {name} failed: {error}")
    return [line for line in done if line], failures


def _update_if_due(workspace: Workspace, learner: Trainer, method: str, today: int) -> str | None:
    days, parameters = learner.days, workspace.settings.parameters
    version = zlib.crc32(repr((parameters, MODEL_VERSION)).encode())
    recent = range(int(days.max(initial=0)) + 1 - parameters.training.every_days, today)
    rival = load_forecaster(workspace, method, today)
    with workspace.database.snapshot() as connection:
        is_due = not was_attempted(connection, method, recent, version)
    if not _is_readable(workspace, rival):
        rival, is_due = rival.fallback or rival, True
    if not is_due:
        return None
    learned = learner.learn(method, rival)
    if learned is None:
        needed = learner.min_days(method)
        waiting = f"Model: {method} is trained once {needed} dates have ended; {len(days)} have"
        return waiting if METHODS[method].fallback else None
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
    if attempt.fitted.model_key is None:
        return f"Ranges: {method} calibrated {until}"
    if attempt.mae_kmh is None or attempt.rival_mae_kmh is None:
        return f"Model: {method} trained {until}"
    rival = "the last model" if attempt.rival_method == method else attempt.rival_method
    return (
        f"Model: {method} trained {until}{'' if attempt.accepted else ', and refused'}; on held-out dates it is off by "
        f"{attempt.mae_kmh:.2f} km/h, {rival} by {attempt.rival_mae_kmh:.2f}"
    )
