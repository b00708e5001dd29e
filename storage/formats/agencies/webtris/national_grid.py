"""The British National Grid as latitude and longitude, to within a few metres."""

import cmath
import math

_AIRY_M, _AIRY_MINOR_M = 6_377_563.396, 6_356_256.909
_WGS84_E2 = 0.006_694_379_99
_SCALE = 0.999_601_271_7
_ORIGIN_LATITUDE, _ORIGIN_LONGITUDE = math.radians(49), math.radians(-2)
_ORIGIN_EAST_M, _ORIGIN_NORTH_M = 400_000, -100_000


def latitude_longitude(east_m: float, north_m: float) -> tuple[float, float]:
    """In degrees of WGS 84."""
    latitude, longitude = _unprojected(east_m, north_m)
    e2 = 1 - (_AIRY_MINOR_M / _AIRY_M) ** 2
    radius = _AIRY_M / math.sqrt(1 - e2 * math.sin(latitude) ** 2)
    x, y = (radius * math.cos(latitude) * part(longitude) for part in (math.cos, math.sin))
    z = radius * (1 - e2) * math.sin(latitude)
    # The Helmert transformation from OSGB36.
    scale = 1 - 20.4894e-6
    rx, ry, rz = (math.radians(seconds / 3600) for seconds in (0.1502, 0.2470, 0.8421))
    x, y, z = (
        446.448 + scale * x - rz * y + ry * z,
        -125.157 + rz * x + scale * y - rx * z,
        542.060 - ry * x + rx * y + scale * z,
    )
    latitude = math.atan2(z, math.hypot(x, y) * (1 - _WGS84_E2))  # exact on the ellipsoid's surface
    return round(math.degrees(latitude), 6), round(math.degrees(math.atan2(y, x)), 6)


def _unprojected(east_m: float, north_m: float) -> tuple[float, float]:
    """Krüger's series for the transverse Mercator projection, to the second order."""
    n = (_AIRY_M - _AIRY_MINOR_M) / (_AIRY_M + _AIRY_MINOR_M)
    radius = _SCALE * _AIRY_M / (1 + n) * (1 + n**2 / 4)
    origin = _series(_ORIGIN_LATITUDE, -3 * n / 2, 15 * n**2 / 16).real
    plane = complex(origin + (north_m - _ORIGIN_NORTH_M) / radius, (east_m - _ORIGIN_EAST_M) / radius)
    sphere = _series(plane, 2 * n**2 / 3 - n / 2, -(n**2) / 48)
    conformal = math.asin(math.sin(sphere.real) / math.cosh(sphere.imag))
    return (
        _series(conformal, 2 * n - 2 * n**2 / 3, 7 * n**2 / 3).real,
        _ORIGIN_LONGITUDE + math.atan2(math.sinh(sphere.imag), math.cos(sphere.real)),
    )


def _series(angle: complex, first: float, second: float) -> complex:
    return angle + first * cmath.sin(2 * angle) + second * cmath.sin(4 * angle)
