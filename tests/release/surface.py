"""List the public surface as it is today: one line for each thing that a user's program may rely on."""

import inspect
import json
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path

import xarray as xr
import yaml
from prometheus_client.parser import text_string_to_metric_families

import roadcast as python_interface
from demand.forecasting.registry import COUNT_METHODS, DEMAND_METHODS
from jobs.cli.main import build_parser
from jobs.runtime.settings import Settings
from sections.methods.registry import METHODS
from storage.feeds.settings import FeedSettings
from storage.formats.agencies.registry import FORMATS
from storage.notifications.settings import NotifySettings
from tests.support.commands import Roadcast
from tests.support.serving import Site

ROOT = Path(__file__).parents[2]


def parsers(parser: ArgumentParser | None = None, words: str = "roadcast") -> dict[str, ArgumentParser]:
    """Return the parser of every command by its words, such as "roadcast demand ingest"."""
    parser = parser or build_parser()
    found = {words: parser}
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for name, sub in action.choices.items():
                found |= parsers(sub, f"{words} {name}")
    return found


def commands() -> Iterator[str]:
    """Yield the commands with their flags and choices, and the names of methods and file formats."""
    everywhere = {flag for action in build_parser()._actions for flag in action.option_strings}
    everywhere.remove("--version")
    for words, parser in parsers().items():
        actions = [action for action in parser._actions if not isinstance(action.choices, dict)]
        # What must be given is part of the command's own line, so that asking for more is noticed too.
        required = [(a.option_strings or [a.metavar])[0] for a in actions if a.required]
        yield " ".join(["command", words, *required])
        for action in actions:
            for flag in action.option_strings or [action.metavar]:
                if flag in everywhere and words != "roadcast":
                    continue
                takes_value = action.option_strings and action.nargs != 0
                yield f"argument {words} {flag}{' VALUE' * bool(takes_value)}"
                yield from (f"argument {words} {flag} {choice}" for choice in action.choices or ())
    yield from (f"method {name}" for name in (*METHODS, *DEMAND_METHODS, *COUNT_METHODS))
    yield from (f"format {name}" for name in FORMATS)


def setting_defaults(holder: object = None, prefix: str = "") -> dict[str, object]:
    """Return the default of each setting, by its dotted key in roadcast.toml."""
    holder, found = holder or Settings(), {}
    for field in fields(holder):
        value = getattr(holder, field.name)
        if is_dataclass(value):
            found |= setting_defaults(value, "" if field.name == "parameters" else f"{field.name}.")
        else:
            found[prefix + field.name] = value
    return found


def settings() -> Iterator[str]:
    yield from (f"setting {name}" for name in setting_defaults())
    yield from (f"key of a feed {field.name}" for field in fields(FeedSettings))
    yield from (f"key of a destination {field.name}" for field in fields(NotifySettings))


def view_columns(roadcast: Roadcast) -> dict[str, dict[str, str]]:
    """Return the type of each column of each view."""
    found = {}
    for view, column, kind in roadcast.sql(
        """SELECT relname, attname, format_type(atttypid, NULL) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
           WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v') AND attnum > 0
             AND NOT attisdropped ORDER BY relname, attnum"""
    ):
        found.setdefault(view, {})[column] = kind
    return found


def view_rows(roadcast: Roadcast, view: str, columns: list[str]) -> list[str]:
    """Return a view's rows as text, in an order that no collation changes."""
    return sorted(roadcast.column(f"SET TIME ZONE 'UTC'; SELECT ROW({', '.join(columns)})::text FROM {view}"))


def views(roadcast: Roadcast) -> Iterator[str]:
    for view, columns in view_columns(roadcast).items():
        yield from (f"view {view} {column} {kind}" for column, kind in columns.items())


def _schema_paths(schema: dict, document: dict, path: str = "") -> Iterator[str]:
    """Yield the dotted path of every property that a JSON schema names."""
    if "$ref" in schema:
        target = document
        for key in schema["$ref"].split("/")[1:]:
            target = target[key]
        yield from _schema_paths(target, document, path)
    for other in (*schema.get("anyOf", ()), *schema.get("allOf", ()), *schema.get("oneOf", ())):
        yield from _schema_paths(other, document, path)
    for key, mark in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(schema.get(key), dict):
            yield from _schema_paths(schema[key], document, path + mark)
    for name, inner in schema.get("properties", {}).items():
        yield (named := f"{path}.{name}".removeprefix("."))
        yield from _schema_paths(inner, document, named)


def routes(site: Site) -> Iterator[str]:
    """Yield the HTTP routes with their parameters and reply fields, and the Prometheus metrics."""
    for path in ("", "healthz", "readyz", "metrics", "openapi.json"):
        if site.fetch(path)[0] == 200:
            yield f"route /{path}"
    document = json.loads(site.fetch("openapi.json")[1])
    for path, verbs in document["paths"].items():
        parameters = verbs["get"].get("parameters", ())
        yield " ".join(["route", path, *(each["name"] for each in parameters if each["required"])])
        yield from (f"parameter {path} {each['name']}" for each in parameters)
        for content in verbs["get"]["responses"]["200"]["content"].values():
            yield from (f"field {path} {name}" for name in _schema_paths(content["schema"], document))
    for family in text_string_to_metric_families(site.fetch("metrics")[1].decode()):
        yield from (" ".join(["metric", sample.name, *sorted(sample.labels)]) for sample in family.samples)


def status_fields(roadcast: Roadcast) -> Iterator[str]:
    yield from (f"field status --json {name}" for name in json.loads(roadcast("status", "--json").out))


def chart() -> Iterator[str]:
    """Yield the Helm chart's values, and the names of the alerts."""
    schema = json.loads((ROOT / "helm/values.schema.json").read_text(encoding="utf-8"))
    yield from (f"value {name}" for name in _schema_paths(schema, schema))
    for group in yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text(encoding="utf-8"))["groups"]:
        yield from (f"alert {rule['alert']}" for rule in group["rules"] if "alert" in rule)


def _dataset_lines(what: str, dataset: xr.Dataset) -> Iterator[str]:
    for name, variable in dataset.variables.items():
        yield f"{what} {name}({', '.join(variable.dims)}) {variable.attrs.get('units', '')}".strip()


def zarr_layout(roadcast: Roadcast) -> Iterator[str]:
    """Yield the public arrays of the Zarr store, with their dimensions and units."""
    store = roadcast.home / "zarr"
    for group in roadcast.column("SELECT zarr_group FROM sections"):
        yield from _dataset_lines("zarr SECTION", xr.open_zarr(store / group))
    for folder in ("demand", "estimates"):
        for month in (store / folder).glob("????-??"):
            yield from _dataset_lines(f"zarr {folder}/YYYY-MM", xr.open_zarr(month))


def python(roadcast: Roadcast) -> Iterator[str]:
    """Yield the names, the parameters and the returned variables of the Python interface."""
    yield from (f"python {name}" for name in python_interface.__all__)
    store = python_interface.Store(roadcast.home, database_url=roadcast.database_url)
    for name, member in vars(python_interface.Store).items():
        if name.startswith("_") and name != "__init__":
            continue
        listed = list(inspect.signature(member).parameters.values())[1:] if callable(member) else []
        required = [each.name for each in listed if each.default is each.empty]
        yield " ".join([f"python Store.{name}", *required])
        for place, each in enumerate(listed, 1):
            yield f"python Store.{name} {each.name}="
            if each.kind is not each.KEYWORD_ONLY:
                yield f"python Store.{name} {each.name} at {place}"
        if callable(member) and inspect.signature(member).return_annotation is xr.Dataset:
            yield from _dataset_lines(f"python Store.{name} gives", member(store))
