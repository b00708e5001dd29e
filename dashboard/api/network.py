"""The detectors and routes."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query
from fastapi.responses import JSONResponse

from dashboard.api.replies import Paged, Reply
from dashboard.data_source import NotFoundError
from dashboard.request_parameters import CurrentView, Page, Text, paging
from sections.network.elements import Kind, normalise_direction
from storage.database.tables.network import load_routes

router = APIRouter(tags=["network"])


class Point(Reply):
    type: Literal["Point"] = "Point"
    coordinates: tuple[float, float]
    """Longitude, then latitude."""


class DetectorProperties(Reply):
    detector_id: str
    kind: Kind
    road: str
    direction: str
    position_km: float
    length_km: float | None
    ascending: bool
    lanes: int | None
    name: str | None
    local_section: str | None
    global_section: str
    region: str


class DetectorFeature(Reply):
    type: Literal["Feature"] = "Feature"
    id: str
    geometry: Point | None
    properties: DetectorProperties


class Detectors(Paged):
    type: Literal["FeatureCollection"] = "FeatureCollection"
    features: list[DetectorFeature]


class Route(Reply):
    route_id: str
    name: str | None
    from_detector: str
    to_detector: str
    length_km: float


class Routes(Paged):
    routes: list[Route]


class GeoJSONResponse(JSONResponse):
    media_type = "application/geo+json"


def _on_road(moment: CurrentView, road: Text | None = None, direction: Text | None = None) -> list[int]:
    """Return the indices of the detectors on a road and direction; by default, of all detectors."""
    way = None if direction is None else normalise_direction(direction)
    indices = [
        index
        for index, d in enumerate(moment.network.detectors)
        if road in (None, d.road) and (way is None or way == normalise_direction(d.direction))
    ]
    if not indices and (road, direction) != (None, None):
        raise NotFoundError(f'No detector is on "{" ".join(filter(None, (road, direction)))}".')
    return indices


DetectorsOnRoad = Annotated[list[int], Depends(_on_road)]


def _requested_detectors(
    moment: CurrentView,
    on_road: DetectorsOnRoad,
    detector_id: Annotated[
        list[Text] | None, Query(max_length=200, description="Repeat it for several.")
    ] = None,
) -> list[int]:
    """Return the indices of the loops and probes that are on the road and, if any are named, among those."""
    detectors = moment.network.detectors
    named = {moment.detector(each).detector_id for each in detector_id or ()}
    wanted = [index for index in on_road if detectors[index].kind != "gate"]
    return [index for index in wanted if detectors[index].detector_id in named] if named else wanted


RequestedDetectors = Annotated[list[int], Depends(_requested_detectors)]


def _requested_routes(
    moment: CurrentView,
    route_id: Annotated[
        list[Text] | None, Query(max_length=200, description="Repeat it for several.")
    ] = None,
) -> list[str]:
    """Return the ids of the routes that are named, or else of all, in order."""
    for name in route_id or ():
        if name not in moment.network.route_keys:
            raise NotFoundError(f'There is no route "{name}".')
    return sorted(set(route_id or moment.network.route_keys))


RequestedRoutes = Annotated[list[str], Depends(_requested_routes)]


@router.get("/detectors", response_model=Detectors, response_class=GeoJSONResponse)
def detectors(
    moment: CurrentView, indices: DetectorsOnRoad, page: Annotated[Page, paging(5000, 10_000)]
) -> dict[str, Any]:
    """Return the loops, probes and gates as GeoJSON, sorted by identifier.

    A detector without coordinates has no geometry.
    """
    network, features = moment.network, []
    for index in page.select(indices):
        detector = network.detectors[index]
        properties = DetectorProperties.model_validate(detector)
        properties.length_km = detector.length_km or float(network.road_map.stretch_km[index]) or None
        point = (
            None if detector.latitude is None else {"coordinates": (detector.longitude, detector.latitude)}
        )
        features.append({"id": detector.detector_id, "geometry": point, "properties": properties})
    return page.reply_fields(indices) | {"features": features}


@router.get("/routes", response_model=Routes)
def routes(moment: CurrentView, page: Annotated[Page, paging(1000, 10_000)]) -> dict[str, Any]:
    """Return the routes that every cycle forecasts. Pass a route's two ends to `travel-time` for its forecast."""
    found = load_routes(moment.connection)
    return page.reply_fields(found) | {"routes": page.select(found)}
