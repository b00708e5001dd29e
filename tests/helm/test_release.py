"""The example release, run from its rendered pods against real PostgreSQL and S3."""

import socket
import ssl
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

import pytest
import s3fs

from tests.helm.chart import EXAMPLE, render
from tests.helm.pods import LOOPBACK, Node
from tests.s3_server import serve
from tests.support.commands import Roadcast
from tests.support.tables import readings, times, write_folder
from tests.support.traffic import CROSSING, CROSSING_IDS, noisy_value, published_forecasts

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="pods run on Linux")

WORKERS = ["worker-north", "worker-south"]
SERVERS = ["scheduler", *WORKERS, "dashboard"]
PARAMETERS = "[matching]\nwindow_min = 120\nthreshold_days = 1\n"


@dataclass(frozen=True)
class Installed:
    node: Node
    roadcast: Roadcast
    tables: Path
    zone: str


def write_tables(folder):
    """A week of history, and a last hour that comes through the inbox."""
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    now -= timedelta(minutes=now.minute % 5)
    when = times(str(now - timedelta(days=8)), str(now))
    detectors = [
        row | {"region": "north" if row["road"] == "A1" else "south"} for row in CROSSING["detectors"]
    ]
    write_folder(folder / "network", detectors=detectors, junctions=CROSSING["junctions"])
    write_folder(folder / "history", readings=readings(CROSSING_IDS, when[:-12], speed_kmh=noisy_value))
    write_folder(folder / "inbox", readings=readings(CROSSING_IDS, when[-12:], speed_kmh=noisy_value))
    return folder


def new_bucket(access, tables):
    s3, bucket = (
        s3fs.S3FileSystem(
            key=access["AWS_ACCESS_KEY_ID"],
            secret=access["AWS_SECRET_ACCESS_KEY"],
            endpoint_url=access["AWS_ENDPOINT_URL"],
        ),
        f"release-{uuid4().hex}",
    )
    s3.mkdir(bucket)
    s3.pipe({f"{bucket}/{path.relative_to(tables)}": path.read_bytes() for path in tables.rglob("*.csv")})
    return f"s3://{bucket}"


@pytest.fixture(scope="module")
def installed(open_roadcast, tmp_path_factory):
    """After the steps of docs/kubernetes.md, and one cycle."""
    access, tables = serve(), write_tables(tmp_path_factory.mktemp("tables"))
    zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+}"  # where it is noon, so that the date cannot change
    with pytest.MonkeyPatch.context() as patch:
        for name, value in access.items():
            patch.setenv(name, value)
        bucket = new_bucket(access, tables)
    release = render(
        EXAMPLE | {"timezone": zone, "country": "", "parameters": PARAMETERS},
        *(f"{name}={bucket}/{name}" for name in ("network", "history", "inbox")),
        *(f"store.url={bucket}/store", f"store.endpoint={access['AWS_ENDPOINT_URL']}"),
        *("store.region=us-east-1", "settings.method=mknn", "settings.lateS=0"),
    )
    with open_roadcast(migrated=False) as roadcast, ExitStack() as cleanup:
        keys = {name: value for name, value in access.items() if "ENDPOINT" not in name}
        secrets = {
            "roadcast-database": {"url": roadcast.database_url},
            "roadcast-s3": keys,
            "roadcast-api": {"token": "s3cret"},
        }
        node = Node(release, secrets, tmp_path_factory.mktemp("node"), cleanup)
        node.run("migrate")
        for name in SERVERS:
            node.start(name)
        node.run("history")
        for name in WORKERS:
            node.wait_for(name, lambda name=name: "worker_started" in node.log(name))
        node.run("daily")
        node.run("cycle")
        yield Installed(node, roadcast, tables, zone)


def test_the_forecasts_equal_those_of_a_plain_run_on_disk(installed, roadcast):
    (issued_at,) = installed.roadcast.column("SELECT issued_at FROM cycles WHERE status = 'complete'")
    at, tables = issued_at.isoformat(), installed.tables
    roadcast.configure(PARAMETERS)
    roadcast.ok("init", tables / "network", "--timezone", installed.zone)
    roadcast.ok("ingest", tables / "history", tables / "inbox")
    roadcast.ok("daily", "--method", "mknn")
    roadcast.ok("cycle", "--at", at, "--method", "mknn")
    assert published_forecasts(installed.roadcast, at) == published_forecasts(roadcast, at)


def test_each_regions_sections_ran_on_its_worker_with_fresh_readings(installed):
    assert installed.roadcast.sql(
        "SELECT region, worker, stale, count(*) FROM cycle_sections GROUP BY 1, 2, 3 ORDER BY 1"
    ) == [("north", "worker-north-0", False, 2), ("south", "worker-south-0", False, 2)]


@pytest.mark.parametrize("name", SERVERS)
def test_the_probes_are_answered(installed, name):
    node = installed.node
    node.wait_for(name, lambda: node.probe(name, "startupProbe"))
    assert node.probe(name, "livenessProbe")
    assert node.probe(name, "readinessProbe")


def test_the_dashboard_reports_each_regions_workers(installed):
    node = installed.node
    node.wait_for("dashboard", lambda: node.probe("dashboard", "readinessProbe"))
    _, metrics = node.get("dashboard", "http", "/metrics")
    assert 'roadcast_workers{region="north"} 1.0\nroadcast_workers{region="south"} 1.0' in metrics


@pytest.mark.parametrize("name", ["scheduler", "worker-north"])
def test_a_client_without_a_certificate_is_refused(installed, name):
    folder = Path(installed.node.variables(name)["ROADCAST_TLS_FOLDER"])

    def is_greeted():
        address = (LOOPBACK, installed.node.port(name, "dask"))
        try:
            with context.wrap_socket(socket.create_connection(address, timeout=60)) as connection:
                return bool(connection.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False

    context = ssl.create_default_context(cafile=folder / "ca.crt")
    context.check_hostname = False
    assert not is_greeted()
    context.load_cert_chain(folder / "tls.crt", folder / "tls.key")
    assert is_greeted()
