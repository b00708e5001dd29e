"""Load and save settings.

A setting comes from a flag, else an environment variable, else a key of roadcast.toml in the home folder.
"""

import os
import re
import shutil
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import tomlkit
from pydantic import TypeAdapter, ValidationError

from cluster.history_cache import DEFAULT_BUDGET_GB
from demand.estimation.parameters import Estimation
from demand.forecasting.parameters import DemandParameters
from sections.errors import InputError
from sections.network.partition import Partitioning
from sections.parameters import Parameters, require
from storage.feeds.settings import FeedSettings

SETTINGS_FILE = "roadcast.toml"


@dataclass(frozen=True)
class Settings:
    """Every setting, with its default. The field names are the keys of roadcast.toml."""

    home: Path = Path("roadcast-data")
    database_url: str | None = field(default=None, repr=False)
    store_url: str | None = None
    scheduler: str | None = None
    workers: int | None = None
    """The number of workers in the local cluster; by default one for each core, up to eight."""
    cache_gb: float = DEFAULT_BUDGET_GB
    """The history that each worker may keep in memory."""
    method: str = "boosted"
    deadline_s: float = 240.0
    """How long a cycle waits for its sections."""
    tls_folder: Path | None = None
    inbox: str | None = None
    late_s: float = 30.0
    """How long after its five-minute mark a scheduled cycle waits for late data."""
    stale_min: float = 15.0
    host: str = "127.0.0.1"
    port: int = 8000
    page_url: str | None = field(default=None, repr=False)
    """The address at which people open the page, for the links in notifications."""
    api_token: str | None = field(default=None, repr=False)
    tile_url: str | None = field(default=None, repr=False)
    """Where the page's map gets its street tiles, with {z}, {x} and {y}. It may hold a key."""
    tile_attribution: str | None = None
    keep_forecast_days: int = 14
    keep_history_days: int | None = None
    keep_inbox_days: int = 7
    keep_sql_readings_days: int = 92
    """How far back the view `readings` reaches; 0 for no copy."""
    reader_role: str = "roadcast_reader"
    log_format: Literal["text", "json"] = "text"
    feeds: dict[str, FeedSettings] = field(default_factory=dict)
    notify: dict[str, Any] = field(default_factory=dict, repr=False)
    """The [notify.NAME] tables as written. They are checked when used, so that a mistake stops no cycle."""
    partition: Partitioning = field(default_factory=Partitioning)
    demand: DemandParameters = field(default_factory=DemandParameters)
    estimation: Estimation = field(default_factory=Estimation)
    parameters: Parameters = field(default_factory=Parameters)
    """The methods' parameters. Each field of `Parameters` is a top-level table of roadcast.toml."""

    def __post_init__(self) -> None:
        require(self.workers is None or self.workers >= 1, "workers must be at least 1")
        require(self.cache_gb >= 0, "cache_gb cannot be negative")
        require(self.deadline_s > 0, "deadline_s must be above 0")
        require(0 <= self.late_s < 300, "late_s must be from 0 to under 300")
        require(5 <= self.stale_min <= 10**6, "stale_min must be from 5 to a million")
        require(0 <= self.port <= 65_535, "port must be from 0 to 65535")
        require(
            self.api_token is None or re.fullmatch(r"[!-~]+", self.api_token.strip()) is not None,
            "api_token must be printable ASCII without spaces",
        )
        # The host goes into the page's Content-Security-Policy, so it may hold nothing but a name and a port.
        require(
            not self.tile_url
            or (
                re.fullmatch(r"https?://[A-Za-z0-9.-]+(:[0-9]{1,5})?/\S+", self.tile_url) is not None
                and all(part in self.tile_url for part in ("{z}", "{x}", "{y}"))
            ),
            "tile_url must be like https://tiles.example.org/{z}/{x}/{y}.png, with one fixed host and no login",
        )
        require(0 < len(self.reader_role.encode()) < 64, "reader_role must have 1 to 63 bytes")
        require(
            all(re.fullmatch(r"\w[\w-]{0,59}", name) for name in self.feeds),
            "a feed's name must have 1 to 60 letters, digits, hyphens or underscores",
        )
        require(0 <= self.keep_sql_readings_days <= 36_500, "keep_sql_readings_days must be from 0 to 36500")
        for name in ("keep_forecast_days", "keep_history_days", "keep_inbox_days"):
            days = getattr(self, name)
            require(days is None or 1 <= days <= 36_500, f"{name} must be from 1 to 36500")

    @property
    def store(self) -> str:
        """The URL or absolute path of the Zarr store."""
        if self.store_url is None:
            return str(self.home / "zarr")
        # Workers may have another working folder.
        return (
            self.store_url if "://" in self.store_url else str(Path(self.store_url).expanduser().absolute())
        )


_DEFAULTS, _VALIDATOR = Settings(), TypeAdapter(Settings)
_NAMED_TABLES = {"feeds": FeedSettings}
"""The settings that hold any number of tables, such as [feeds.city]."""
_SCALAR_KEYS = [
    f.name
    for f in fields(Settings)
    if not is_dataclass(getattr(_DEFAULTS, f.name)) and f.name not in (*_NAMED_TABLES, "notify")
]
_TABLES = {
    "partition": _DEFAULTS.partition,
    "demand": _DEFAULTS.demand,
    "estimation": _DEFAULTS.estimation,
    **vars(_DEFAULTS.parameters),
}


def load_settings(flags: Mapping[str, Any]) -> Settings:
    """Combine the flags, the environment and roadcast.toml into validated settings.

    Entries of `flags` that are None, or that are not named like a setting, are ignored.
    """
    variables = {name: os.environ.get(f"ROADCAST_{name.upper()}") or None for name in _SCALAR_KEYS}
    # Kubernetes sets this for a Service named roadcast.
    if "://" in (variables["port"] or ""):
        variables["port"] = None
    given = {
        name: value
        for source in (variables, flags)
        for name in _SCALAR_KEYS
        if (value := source.get(name)) is not None
    }
    home = Path(given.get("home", _DEFAULTS.home)).expanduser().absolute()
    in_file = _read_file(home / SETTINGS_FILE)
    parameters = {name: in_file.pop(name) for name in vars(_DEFAULTS.parameters) if name in in_file}
    try:
        return _VALIDATOR.validate_python(in_file | given | {"home": home, "parameters": parameters})
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(str(part) for part in problem["loc"] if part != "parameters")
        origin = "A flag or ROADCAST_ variable" if key in given else home / SETTINGS_FILE
        place = f"{origin}, setting {key}" if key else "Settings"
        raise InputError(f"{place}: {problem['msg'].removeprefix('Value error, ')}.") from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        found = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as TOML: {error}.") from None
    scalars = [name for name in _SCALAR_KEYS if name != "home"]
    _require_known_keys(path, "", found, [*scalars, *_TABLES, *_NAMED_TABLES, "notify"])
    for group, kind in _NAMED_TABLES.items():
        for name, table in found[group].items() if isinstance(found.get(group), dict) else ():
            if not isinstance(table, dict):
                raise InputError(f"{path}: {group}.{name} needs a table of its own, such as [{group}.NAME].")
            _require_known_keys(path, f"{group}.{name}.", table, [f.name for f in fields(kind)])
    for name, defaults in _TABLES.items():
        if isinstance(found.get(name), dict):
            _require_known_keys(path, f"{name}.", found[name], list(vars(defaults)))
    return found


def _require_known_keys(path: Path, prefix: str, found: Mapping[str, Any], known: list[str]) -> None:
    for key in found:
        if key not in known:
            near = get_close_matches(key, known, n=1)
            cure = f"Did you mean {prefix}{near[0]}?" if near else f"Choose from: {', '.join(known)}."
            raise InputError(f"{path}: there is no setting {prefix}{key}. {cure}")


def save_settings(path: Path, table: str, values: Mapping[str, float]) -> None:
    """Set `values` in one table of a TOML file, atomically, leaving the rest as the user wrote it."""
    try:
        document = tomlkit.parse(path.read_bytes().decode("utf-8-sig") if path.exists() else "")
        document.setdefault(table, tomlkit.table()).update(values)
        _write_atomically(path.resolve(), tomlkit.dumps(document).encode())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be changed ({error}). Set the new values in [{table}] by hand."
        ) from None


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with partial.open("wb") as stream:
            # Copy the permissions before writing anything, as the file may hold a password.
            if path.exists():
                shutil.copymode(path, partial)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
