import base64
import json
import re
import tomllib
from dataclasses import fields
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import kubernetes_validate
import pytest
import yaml
from helm_python import Config, HelmError, lint

from cluster.connecting import DASK_SETTINGS
from jobs.cli.main import build_parser
from jobs.runtime.settings import Settings
from tests.helm.chart import CHART, EXAMPLE, Release, container, render, variables

OWN_TLS = "tls.existingSecret=own"
"""Spares a test the making of keys."""
OTHERWISE = yaml.safe_load("""
store: {url: /data/store, existingClaim: shared}
inbox: /data/inbox
tls: {enabled: false}
networkPolicy: {enabled: false}
image: {tag: "2", pullSecrets: [registry]}
serviceAccountName: identity
podLabels: {team: roads}
podAnnotations: {note: "yes"}
extraEnv: [{name: PGSSLROOTCERT, value: /authority/ca.crt}]
extraVolumes: [{name: authority, configMap: {name: authority}}]
extraVolumeMounts: [{name: authority, mountPath: /authority}]
daily: {tolerations: [{key: batch, operator: Exists}], priorityClassName: low, activeDeadlineSeconds: 1000000}
dashboard: {ingress: {enabled: true, host: roadcast.example.com}}
""")
KINDS = {
    "v1": {"Secret", "Service"},
    "apps/v1": {"Deployment"},
    "batch/v1": {"Job", "CronJob"},
    "autoscaling/v2": {"HorizontalPodAutoscaler"},
    "networking.k8s.io/v1": {"Ingress", "NetworkPolicy"},
    "monitoring.coreos.com/v1": {"ServiceMonitor", "PrometheusRule"},
}


@pytest.fixture(scope="module")
def example():
    return render(EXAMPLE)


@pytest.fixture(scope="module", params=["defaults", "example", "otherwise"])
def release(request, example):
    return (
        example if request.param == "example" else render(OTHERWISE if request.param == "otherwise" else {})
    )


def selects(selector, labels):
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        labels.get(each["key"]) in each["values"] for each in selector.get("matchExpressions", [])
    )


@pytest.mark.parametrize("values", [{}, EXAMPLE], ids=["defaults", "example"])
def test_helm_lints_the_chart(values):
    report = lint(CHART, values, strict=True, kube_version="v1.27.0")
    assert (report["total_charts_linted"], report["errors"]) == (1, [])


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_every_object_passes_the_strict_schema(release, version):
    for each in release.objects:
        assert each["kind"] in KINDS[each["apiVersion"]]
        if each["apiVersion"] != "monitoring.coreos.com/v1":
            kubernetes_validate.validate(each, version, strict=True)


def test_every_command_and_variable_is_one_that_roadcast_knows(release):
    known = {f"ROADCAST_{each.name.upper()}" for each in fields(Settings)}
    for pod in release.pods.values():
        build_parser().parse_args(container(pod)["args"])
        assert {name for name in variables(pod) if name.startswith("ROADCAST_")} <= known


def test_every_pod_is_locked_down(release):
    for pod in release.pods.values():
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert pod["spec"]["enableServiceLinks"] is False
        assert container(pod)["securityContext"] == {
            "readOnlyRootFilesystem": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }


def test_every_selector_finds_its_own_pods_alone(release):
    for each in release.of_kind("Deployment") + release.of_kind("Service"):
        selector = each["spec"]["selector"]
        selector = selector if each["kind"] == "Deployment" else {"matchLabels": selector}
        found = [name for name, pod in release.pods.items() if selects(selector, pod["metadata"]["labels"])]
        assert found == [each["metadata"]["name"].removeprefix("roadcast-")]


def test_the_hook_needs_nothing_that_is_installed_after_it(release):
    hook = release.get("Job", "migrate")
    assert hook["metadata"]["annotations"]["helm.sh/hook"] == "pre-install,pre-upgrade"
    later = {each["metadata"]["name"] for each in release.objects} - {"roadcast-migrate"}
    assert not later & set(re.findall(r"[\w-]+", str(hook)))


def test_each_part_gets_only_the_secrets_it_needs(example):
    def holders(secret):
        return {name for name, pod in example.pods.items() if f"'{secret}'" in str(pod)}

    jobs, workers = {"cycle", "daily"}, {"worker-north", "worker-south"}
    assert holders("roadcast-tls") == {"scheduler"} | workers | jobs
    assert holders("roadcast-database") == {"migrate", "history", "dashboard"} | jobs
    assert holders("roadcast-s3") == {"migrate", "history", "dashboard"} | workers | jobs


def test_a_region_has_its_own_resources_and_placement(example):
    north, south = example.pods["worker-north"], example.pods["worker-south"]
    assert container(north)["resources"] == {
        "requests": {"cpu": 1, "memory": "3Gi"},
        "limits": {"memory": "10Gi"},
    }
    assert container(south)["resources"]["limits"] == {"memory": "6Gi"}
    assert [variables(pod)["ROADCAST_CACHE_GB"] for pod in (north, south)] == ["8", "4"]
    assert ["nodeSelector" in pod["spec"] for pod in (north, south)] == [True, False]


@pytest.mark.parametrize(
    ("setting", "kind", "name", "changes"),
    [
        ("north.replicas=7", "Deployment", "worker-north", {"replicas": 7}),
        ("north.replicas=0", "Deployment", "worker-north", {"replicas": 0}),
        ("south.replicas=5", "HorizontalPodAutoscaler", "worker-south", {"minReplicas": 5, "maxReplicas": 5}),
    ],
)
def test_one_set_scales_a_region_and_changes_nothing_else(setting, kind, name, changes):
    expected = render(EXAMPLE, OWN_TLS)
    expected.get(kind, name)["spec"].update(changes)
    assert render(EXAMPLE, OWN_TLS, f"regions.{setting}") == expected


def test_an_autoscaled_region_leaves_its_replicas_to_the_autoscaler(example):
    (scaler,) = example.of_kind("HorizontalPodAutoscaler")
    assert scaler["spec"]["scaleTargetRef"]["name"] == "roadcast-worker-south"
    assert "replicas" not in example.get("Deployment", "worker-south")["spec"]


def test_any_text_may_name_a_region_and_a_long_release_still_fits():
    regions = [
        "Île de France",
        "north",
        "North",
        "北區",
        "南區",
        "007",
        "true",
        "x" * 80,
        "x" * 81,
        'a: "b" #c',
    ]
    release = render({"regions": {name: {} for name in regions}}, OWN_TLS, name="r" * 53)
    workers = [pod for pod in release.pods.values() if "--region" in container(pod)["args"]]
    assert sorted(container(pod)["args"][2] for pod in workers) == sorted(regions)
    for each in release.objects:
        most = {"CronJob": 52, "Deployment": 253}.get(each["kind"], 63)
        assert re.fullmatch(rf"[a-z][a-z0-9-]{{0,{most - 2}}}[a-z0-9]", each["metadata"]["name"])
    for pod in workers:
        assert re.fullmatch(r"[a-z0-9-]{1,62}[a-z0-9]", pod["metadata"]["labels"]["roadcast/group"])


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("regions.north.replicas=-1", "replicas"),
        ("regions.north.replica=2", "replica"),
        ("regions.north.cacheGb=much", "cacheGb"),
        ("regions.north.resources.limits.memory=4GB", "memory"),
        ("region.north.replicas=2", "region"),
        ("settings.logFormat=xml", "logFormat"),
        ("database.existingSecret=", "existingSecret"),
        ("store.url=gs://bucket", "url"),
        ("store.url=/data/store", "store.existingClaim"),
        ("daily.schedule=at night", "schedule"),
        ("dashboard.ingress.enabled=true", "dashboard.ingress.host"),
        ("spare.replicas=0", "no workers"),
    ],
)
def test_a_bad_value_is_refused_by_name(setting, named):
    with pytest.raises(HelmError, match=named):
        render({}, OWN_TLS, setting)


def test_the_charts_defaults_are_those_of_the_program():
    given = variables(render({}, OWN_TLS, "settings.logFormat=text").pods["cycle"])
    for name in yaml.safe_load((CHART / "values.yaml").read_text())["settings"]:
        name = re.sub("[A-Z]", r"_\g<0>", name).lower()
        default = getattr(Settings(), name)
        assert type(default)(given[f"ROADCAST_{name.upper()}"]) == default


def test_workers_start_with_the_variables_of_the_local_clusters(example):
    local = {key.split(".")[-1]: str(value) for key, value in DASK_SETTINGS.items() if "-environ." in key}
    assert local
    assert local.items() <= variables(example.pods["worker-north"]).items()


def test_a_region_can_turn_off_what_the_defaults_turn_on():
    scaled = {"workerDefaults": {"autoscaling": {"enabled": True}}}
    release = render(scaled, OWN_TLS, "regions.north.autoscaling.enabled=false", "regions.north.cacheGb=0")
    assert [each["metadata"]["name"] for each in release.of_kind("HorizontalPodAutoscaler")] == [
        "roadcast-spare"
    ]
    assert variables(release.pods["worker-north"])["ROADCAST_CACHE_GB"] == "0"


def test_the_manual_names_what_the_example_installs_and_needs(example):
    pages = "".join(
        (CHART.parent / f"docs/{name}.md").read_text("utf-8") for name in ("kubernetes", "runbook")
    )
    kinds = {"deploy": "Deployment", "cronjob": "CronJob", "job": "Job", "service": "Service"}
    named = re.findall(rf"\b({'|'.join(kinds)})/roadcast-([a-z-]+)", pages)
    assert {kind for kind, _ in named} == set(kinds)
    for kind, name in named:
        example.get(kinds[kind], name)
    (selector,) = re.findall(r"kubectl logs -l (\S+)", pages)
    wanted = {"matchLabels": dict(each.split("=") for each in selector.split(","))}
    assert [name for name, pod in example.pods.items() if selects(wanted, pod["metadata"]["labels"])] == [
        "cycle"
    ]
    needed = set(re.findall(r"'secret(?:Key)?Ref': {[^}]*'name': '([^']+)'", str(example.pods)))
    assert set(re.findall(r"create secret generic (\S+)", pages)) == needed


def test_a_cycle_is_not_killed_before_its_own_deadline():
    cycle = render({}, OWN_TLS, "settings.deadlineS=600", "settings.lateS=100").get("CronJob", "cycle")
    assert cycle["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] > 700
    assert cycle["spec"]["concurrencyPolicy"] == "Forbid"


def test_changing_the_parameters_restarts_no_worker():
    before, after = render(EXAMPLE, OWN_TLS), render(EXAMPLE | {"parameters": "[dates]\nwet_mm = 2"}, OWN_TLS)
    assert after.pods["worker-north"] == before.pods["worker-north"]
    given = after.pods["cycle"]["metadata"]["annotations"]["roadcast/parameters"]
    assert tomllib.loads(given) == {"dates": {"wet_mm": 2}}


def test_a_new_certificate_restarts_the_scheduler_and_the_workers(example):
    again = render(EXAMPLE)
    assert b"BEGIN CERTIFICATE" in base64.b64decode(again.get("Secret", "tls")["data"]["tls.crt"])
    changed = {name for name, pod in again.pods.items() if pod != example.pods[name]}
    assert changed == {"scheduler", "worker-north", "worker-south"}


def test_an_upgrade_keeps_the_certificate(example):
    answers = {
        "/api/v1": {"resources": [{"name": "secrets", "kind": "Secret", "namespaced": True}]},
        "/api/v1/namespaces/traffic/secrets/roadcast-tls": example.get("Secret", "tls"),
    }

    class Api(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answers[self.path.split("?")[0]]).encode())

    with HTTPServer(("127.0.0.1", 0), Api) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        kubeconfig = {
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "contexts": [{"name": "mock", "context": {"cluster": "mock"}}],
            "current-context": "mock",
        }
        with Config(kubeconfig_content=json.dumps(kubeconfig)) as cluster:
            upgraded = render(EXAMPLE, cluster=cluster)
        server.shutdown()
    assert upgraded == example


def test_with_an_existing_certificate_the_chart_holds_no_secret():
    release = render(EXAMPLE, OWN_TLS)
    assert release.of_kind("Secret") == []
    assert release.pods["scheduler"]["spec"]["volumes"][1]["secret"]["secretName"] == "own"


def allowed(release: Release, direction, own, other, port):
    """Kubernetes' rule for one side of a connection between pods of one namespace, given by their labels."""
    policies = [
        each["spec"]
        for each in release.of_kind("NetworkPolicy")
        if direction in each["spec"]["policyTypes"] and selects(each["spec"]["podSelector"], own)
    ]
    peers = "from" if direction == "Ingress" else "to"
    return not policies or any(
        port in [each["port"] for each in rule["ports"]]
        and (
            not rule.get(peers)
            or any(selects(peer["podSelector"], other) for peer in rule[peers] if "podSelector" in peer)
        )
        for policy in policies
        for rule in policy.get(direction.lower(), [])
    )


def test_only_the_parts_of_dask_reach_each_other(example):
    labels = {name: pod["metadata"]["labels"] for name, pod in example.pods.items()} | {"stranger": {}}
    for target in ("scheduler", "worker-north"):
        port = container(example.pods[target])["ports"][0]["containerPort"]
        reaching = {
            name
            for name, own in labels.items()
            if allowed(example, "Egress", own, labels[target], port)
            and allowed(example, "Ingress", labels[target], own, port)
        }
        assert reaching == {"scheduler", "worker-north", "worker-south", "cycle", "daily"}


def test_the_hook_brings_its_own_way_to_the_database(example):
    hooks = Release([each for each in example.objects if "helm.sh/hook" in str(each["metadata"])])
    labels = example.pods["migrate"]["metadata"]["labels"]
    assert [allowed(hooks, "Egress", labels, {}, port) for port in (53, 5432, 22)] == [True, True, False]
    assert int(hooks.get("NetworkPolicy", "migrate")["metadata"]["annotations"]["helm.sh/hook-weight"]) < 0


@pytest.mark.parametrize(("peers", "reached"), [([{"podSelector": {}}], True), ([], False)])
def test_only_those_named_reach_the_dashboard(peers, reached):
    release = render({"networkPolicy": {"dashboardFrom": peers}}, OWN_TLS)
    assert allowed(release, "Ingress", release.pods["dashboard"]["metadata"]["labels"], {}, 8000) == reached


def test_only_the_dashboard_is_given_its_token():
    release = render({"dashboard": {"apiToken": {"existingSecret": "api"}}}, OWN_TLS)
    variable = {"name": "ROADCAST_API_TOKEN", "valueFrom": {"secretKeyRef": {"name": "api", "key": "token"}}}
    assert [
        name for name, pod in release.pods.items() if variable in pod["spec"]["containers"][0]["env"]
    ] == ["dashboard"]


def test_demand_is_forecast_on_its_own_schedule_and_reaches_the_scheduler():
    release = render(
        {"demand": {"enabled": True, "schedule": "*/15 * * * *"}}, OWN_TLS, "cycle.enabled=false"
    )
    assert "cycle" not in release.pods
    pod, scheduler = release.pods["demand"], release.pods["scheduler"]["metadata"]["labels"]
    assert release.get("CronJob", "demand")["spec"]["schedule"] == "*/15 * * * *"
    assert container(pod)["args"][:2] == ["demand", "forecast"]
    assert build_parser().parse_args(container(pod)["args"]).wait
    assert allowed(release, "Ingress", scheduler, pod["metadata"]["labels"], 8786)


def test_prometheus_scrapes_the_dashboard_and_alerts_on_this_release_alone(example):
    monitor, service = example.get("ServiceMonitor", "monitoring"), example.get("Service", "dashboard")
    assert selects(monitor["spec"]["selector"], service["metadata"]["labels"])
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert monitor["metadata"]["labels"]["release"] == "prometheus"
    (group,) = example.get("PrometheusRule", "monitoring")["spec"]["groups"]
    scopes = re.findall(
        r"roadcast_\w+(?:{([^,]*,[^,}]*))?", " ".join(rule["expr"] for rule in group["rules"])
    )
    assert set(scopes) == {'namespace="traffic", job="roadcast-dashboard"'}
