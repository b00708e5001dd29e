"""Roadcast's history and forecasts as xarray, for notebooks. All else that it installs is private.

store = roadcast.Store("roadcast-data")
store.readings("2025-06-05", "2025-06-11").speed_kmh.mean("time")
"""

from importlib.metadata import version as _version

from roadcast import _shadowing  # noqa: F401  It must run before any other package of Roadcast is imported.
from roadcast._store import Store
from sections.errors import InputError, RoadcastError

__all__ = ["InputError", "RoadcastError", "Store", "__version__"]
__version__ = _version("roadcast")
