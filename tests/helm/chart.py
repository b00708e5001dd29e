"""The chart, through Helm's own library."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import helm_python
import yaml

CHART = Path(__file__).parents[2] / "helm"
EXAMPLE = yaml.safe_load((CHART / "values-example.yaml").read_text(encoding="utf-8"))
Object = dict[str, Any]


@dataclass(frozen=True)
class Release:
    objects: list[Object]

    def of_kind(self, kind: str) -> list[Object]:
        return [each for each in self.objects if each["kind"] == kind]

    def get(self, kind: str, name: str) -> Object:
        (found,) = (each for each in self.of_kind(kind) if each["metadata"]["name"] == f"roadcast-{name}")
        return found

    @property
    def pods(self) -> dict[str, Object]:
        """Their templates, by name less the release's."""
        specs = {
            each["metadata"]["name"].removeprefix("roadcast-"): each["spec"].get("jobTemplate", each)["spec"]
            for each in self.objects
            if each["kind"] in ("Deployment", "Job", "CronJob")
        }
        return {name: spec["template"] for name, spec in specs.items()}


def render(
    values: Object, *settings: str, name: str = "roadcast", cluster: helm_python.Config | None = None
) -> Release:
    """Each of `settings` is a --set. Only with `cluster` does `lookup` find anything."""
    for setting in settings:
        values = _merged(values, helm_python.parse_set_string(setting))
    with helm_python.Chart.load(CHART) as chart:
        renderer = partial(cluster.render, chart) if cluster else chart.render
        files = renderer(values, name=name, namespace="traffic")
    texts = [files[path] for path in sorted(files) if path.endswith(".yaml")]
    return Release([each for text in texts for each in yaml.safe_load_all(text) if each])


def _merged(below: Any, above: Any) -> Any:
    if isinstance(below, dict) and isinstance(above, dict):
        return below | {key: _merged(below.get(key), value) for key, value in above.items()}
    return above


def container(pod: Object) -> Object:
    (only,) = pod["spec"]["containers"]
    return only


def variables(pod: Object) -> dict[str, str | None]:
    return {each["name"]: each.get("value") for each in container(pod)["env"]}
