"""The table of trained models and calibrations: what each method has learned from past dates."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats
from sections.clock import date_of, day_of
from sections.scoring.calibration import Calibration, ProbabilityScale, RangeScale
from storage.database.connection import execute, fetch_rows, fetch_scalar


@dataclass(frozen=True, eq=False)
class TrainedMethod:
    """What a method learned from the dates up to `last_day`: a calibration, and perhaps a model."""

    last_day: int
    calibration: Calibration
    model_key: str | None = None
    """The model's key in the store, if the method has a model."""
    model_id: int | None = None


@dataclass(frozen=True, eq=False)
class TrainingAttempt:
    """The result of one training run, with its error and its rival's on held-out dates."""

    fitted: TrainedMethod
    accepted: bool
    mae_kmh: float | None
    rival_mae_kmh: float | None = None
    rival_name: str | None = None
    """Which model the rival was: the "shipped" one, the "last" one, or a "new" one that lost to the shipped."""


def load_newest_trained(connection: Connection, method: str, today: int) -> TrainedMethod | None:
    """Return the newest accepted training that saw only dates before `today`, or None.

    The models of format 1 have other features, and are passed over. The shipped model serves in their place.
    """
    found = fetch_rows(
        connection,
        """SELECT last_date, speed_stretch, speed_band_stretch, travel_stretch, probability_scale, model_key, model_id
           FROM internal.models
           WHERE method = :method AND accepted AND last_date < :today
               AND coalesce(model_key, '') NOT LIKE '%.format-1.npz'
           ORDER BY last_date DESC, model_id DESC LIMIT 1""",
        method=method,
        today=date_of(today),
    )
    for last_date, speed, by_speed, travel, probability, model_key, model_id in found:
        probability_scale = None if probability is None else ProbabilityScale(_to_rows(probability, 3))
        return TrainedMethod(
            day_of(last_date),
            Calibration(_to_range_scale(speed, by_speed), _to_range_scale(travel), probability_scale),
            model_key,
            model_id,
        )
    return None


def was_attempted(connection: Connection, method: str, last_days: range, version: int) -> bool:
    """Return whether the method was already trained, accepted or not, up to a day in `last_days`.

    `version` is a checksum of the parameters and the model's version; runs with another do not count.
    """
    return bool(
        fetch_scalar(
            connection,
            """SELECT count(*) FROM internal.models
               WHERE method = :method AND version = :version AND last_date >= :first AND last_date < :stop""",
            method=method,
            version=version,
            first=date_of(last_days.start),
            stop=date_of(last_days.stop),
        )
    )


def make_training_due(connection: Connection, first_day: int) -> None:
    """Have `daily` train again in place of every run that saw `first_day` or later. Until then their models serve."""
    execute(
        connection,
        "UPDATE internal.models SET version = 0 WHERE last_date >= :first",
        first=date_of(first_day),
    )


def save_attempt(connection: Connection, method: str, version: int, attempt: TrainingAttempt) -> None:
    """Record a training run. The model's key is kept only if the run was accepted."""
    fitted, speed, probability = (
        attempt.fitted,
        attempt.fitted.calibration.speed,
        attempt.fitted.calibration.probability,
    )
    if attempt.accepted:
        # A model of later dates that have since been removed must not come back when those dates do.
        execute(
            connection,
            "UPDATE internal.models SET accepted = false WHERE method = :method AND version = 0 AND last_date > :last",
            method=method,
            last=date_of(fitted.last_day),
        )
    execute(
        connection,
        """INSERT INTO internal.models
               (method, last_date, version, accepted, mae_kmh, rival_mae_kmh, model_key, speed_stretch, travel_stretch,
                speed_band_stretch, probability_scale)
           VALUES (:method, :last_date, :version, :accepted, :mae, :rival_mae, :model_key, :speed, :travel,
                   :by_speed, :probability)""",
        method=method,
        last_date=date_of(fitted.last_day),
        version=version,
        accepted=attempt.accepted,
        mae=attempt.mae_kmh,
        rival_mae=attempt.rival_mae_kmh,
        model_key=fitted.model_key if attempt.accepted else None,
        speed=_to_factors(speed),
        by_speed=None if speed is None or speed.by_speed is None else speed.by_speed.ravel().tolist(),
        probability=probability and probability.weights.ravel().tolist(),
        travel=_to_factors(fitted.calibration.travel),
    )


def load_travel_range_scale(connection: Connection, issued_at: datetime) -> RangeScale | None:
    """Return the RangeScale that a cycle applied to its travel times, if any."""
    return _to_range_scale(
        fetch_scalar(
            connection,
            "SELECT travel_stretch FROM internal.cycles JOIN internal.models USING (model_id) WHERE issued_at = :at",
            at=issued_at,
        )
    )


def _to_range_scale(factors: list[float] | None, by_speed: list[float] | None = None) -> RangeScale | None:
    if factors is None:
        return None
    low, high = _to_rows(factors, 2)
    return RangeScale(low, high, None if by_speed is None else _to_rows(by_speed, 2))


def _to_rows(values: list[float], rows: int) -> Floats:
    return np.array(values, np.float32).reshape(rows, -1)


def _to_factors(range_scale: RangeScale | None) -> list[float] | None:
    return None if range_scale is None else [*range_scale.low.tolist(), *range_scale.high.tolist()]
