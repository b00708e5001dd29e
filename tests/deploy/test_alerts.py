import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from dashboard.monitoring import metrics_text
from storage.database.tables.live.feeds import FeedStatus
from storage.database.tables.od_forecasts import PublishedOdCycle
from storage.database.tables.status import JobStatus, load_status

TOP = Path(__file__).parents[2]
RULES = {
    rule["alert"]: rule
    for rule in yaml.safe_load((TOP / "deploy/alerts.yaml").read_text())["groups"][0]["rules"]
}
RUNBOOK = (TOP / "docs/runbook.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def exported(evening_peak):
    """The labels of each metric, with a score and a `daily` added to what the store has."""
    now = datetime.now(UTC)
    with evening_peak.workspace() as workspace, workspace.database.snapshot() as connection:
        status = load_status(connection, now, 15)
    demand = PublishedOdCycle(now, now, "od-analog", 60, now, False, [], [now])
    status = replace(status, demand=demand, mae_kmh={("weekly", 15): 4}, jobs=[JobStatus("daily", now, None)])
    status = replace(status, feeds=[FeedStatus("city", now, now, None, 0)])
    families = text_string_to_metric_families(metrics_text(status).decode())
    return {sample.name: set(sample.labels) for family in families for sample in family.samples}


def test_the_runbook_has_an_entry_for_each_alert_and_no_other():
    assert re.findall(r"^## (.+)", RUNBOOK, re.MULTILINE) == list(RULES)


def test_the_runbooks_queries_run(evening_peak):
    queries = re.findall(r"```sql\n(.*?)```", RUNBOOK, re.DOTALL)
    assert queries
    for query in queries:
        evening_peak.ok("sql", query)


@pytest.mark.parametrize("rule", RULES.values(), ids=list(RULES))
def test_an_alert_uses_only_metrics_and_labels_that_are_exported(rule, exported):
    used = re.findall(r"(roadcast_\w+)({.*?})?", rule["expr"])
    assert used
    for metric, selector in used:
        labels = re.findall(r"(\w+)[=!]", selector) + re.findall(r"\$labels\.(\w+)", str(rule["annotations"]))
        assert set(labels) - {"job"} <= exported[metric]
