"""A real S3 server on loopback. A test module imports both fixtures, and uses `s3_bucket`."""

import atexit
import shutil
import socket
import subprocess
import sysconfig
import tempfile
import time
import uuid
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest
import s3fs

_SERVICES = ("master", "volume", "filer", "s3")
_START_TIMEOUT_S = 120


@pytest.fixture(scope="session")
def s3_variables():
    """Return the AWS_* variables that lead to the server, and to nothing else."""
    return serve()


@pytest.fixture
def s3_bucket(s3_variables, monkeypatch):
    """Yield the URL of an empty bucket, with this process's environment pointing at the server."""
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    for name, value in s3_variables.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"test-{uuid.uuid4().hex}"
    s3fs.S3FileSystem().mkdir(bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()


@cache  # pytest makes a separate fixture for each module that imports one
def serve():
    """Start SeaweedFS once for this process, and return the environment variables that lead to it."""
    folder = Path(tempfile.mkdtemp(prefix="s3-"))
    flags = [f"{service}.{port}" for service in _SERVICES for port in ("port", "port.grpc")]
    ports = dict(zip(flags, _free_ports(len(flags)), strict=True))
    keys = {"AWS_ACCESS_KEY_ID": "tests", "AWS_SECRET_ACCESS_KEY": uuid.uuid4().hex}
    weed = _find_weed()
    command = [
        *(weed, f"-logdir={folder}", "server", f"-dir={folder}"),
        *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
        *("-s3", *_close_other_ports(weed)),
        *("-master.volumeSizeLimitMB=64", "-volume.max=200", "-volume.minFreeSpace=10MiB"),
        *(f"-{service}.localSocket={folder}/{service}.sock" for service in ("filer", "s3")),
        *(f"-{flag}={port}" for flag, port in ports.items()),
    ]
    with (folder / "output").open("wb") as output:
        server = subprocess.Popen(command, cwd=folder, env=keys, stdout=output, stderr=output)
    atexit.register(_stop, server, folder)
    deadline = time.monotonic() + _START_TIMEOUT_S
    while not _is_listening(ports["s3.port"]):
        if server.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"The S3 server did not start:\n{(folder / 'output').read_text()[-2000:]}")
        time.sleep(0.05)
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    return keys | {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "no-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "no-credentials"),
        "no_proxy": "127.0.0.1",
    }


def _find_weed():
    from_conda_forge = Path(__file__).parents[1] / ".tools/programs/bin/weed"
    return from_conda_forge if from_conda_forge.exists() else Path(sysconfig.get_path("scripts")) / "weed"


def _close_other_ports(weed):
    """Return flags that turn off the table catalogues, whose ports are fixed. Not every version has both."""
    usage = subprocess.run([weed, "server", "-h"], capture_output=True, text=True, check=False).stderr
    return [f"{flag}=0" for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage]


def _free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _stop(server, folder):
    server.kill()  # it is slow to obey SIGTERM
    server.wait()
    shutil.rmtree(folder, ignore_errors=True)
