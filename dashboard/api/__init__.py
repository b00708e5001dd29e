"""The read-only API. Its routes, parameters and fields are public, and are kept from release to release."""

from fastapi import APIRouter, Depends

from dashboard.api import alerts, forecasts, measurements, network, od_forecasts, operations, outlook, trips
from dashboard.api.replies import Problem
from dashboard.guards import require_known_parameters

_PROBLEMS = {
    401: "The token is missing or wrong.",
    404: "What was asked for does not exist, or not yet.",
    422: "A parameter is wrong.",
    503: "The database or the store cannot be reached, or is of another release.",
}

router = APIRouter(
    prefix="/api/v1",
    dependencies=[Depends(require_known_parameters)],
    responses={status: {"model": Problem, "description": about} for status, about in _PROBLEMS.items()},
    generate_unique_id_function=lambda route: route.name,
)
for part in (network, forecasts, alerts, trips, outlook, measurements, od_forecasts, operations):
    router.include_router(part.router)
