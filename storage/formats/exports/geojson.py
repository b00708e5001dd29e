"""Forecasts as GeoJSON features."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from sections.network.elements import Detector
from sections.network.polylines import Line
from storage.formats.exports.output import ZONED_AS_TEXT

Json = dict[str, Any]


def detector_geometry(detectors: Sequence[Detector]) -> Json | None:
    """Return a Point for one detector or a LineString through several; None without coordinates."""
    places = [[d.longitude, d.latitude] for d in detectors if d.latitude is not None]
    if len(detectors) == 1:
        return {"type": "Point", "coordinates": places[0]} if places else None
    return {"type": "LineString", "coordinates": places} if len(places) > 1 else None


def line_geometry(line: Line) -> Json | None:
    return {"type": "LineString", "coordinates": line} if line else None


def forecast_features(
    forecast: pl.DataFrame, key: str, places: Mapping[str, tuple[Json | None, Json]]
) -> Iterator[Json]:
    """Yield a feature for each detector or route, which the column `key` identifies.

    `places` has each one's geometry and own properties. Forecast values are arrays over the steps, unless the
    table has only one horizon.
    """
    rows = forecast.with_columns(ZONED_AS_TEXT)
    if "horizon_min" not in rows.columns:
        rows = rows.group_by(key, maintain_order=True).all()
    elif rows["horizon_min"].n_unique() > 1:
        rows = rows.group_by("issued_at", key, maintain_order=True).all()
    for properties in rows.iter_rows(named=True):
        geometry, own_properties = places.get(properties[key], (None, {}))
        yield {"type": "Feature", "geometry": geometry, "properties": properties | own_properties}
