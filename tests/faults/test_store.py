"""S3 away, a full disk, and damaged chunks."""

import os
import resource
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from tests.faults.feeds import Feed
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401 (fixtures)
from tests.support.stores import IDS, distinct_speed, ingest
from tests.support.tables import readings, times


class Proxy:
    """A TCP proxy to a port on loopback. While it is away, it hangs up on everyone."""

    def __init__(self, port):
        self._port, self._away, self._sockets = port, False, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    @contextmanager
    def away(self):
        self._away = True
        self._hang_up(*self._sockets)
        yield
        self._away = False

    def close(self):
        self._hang_up(self._listener, *self._sockets)
        for each in (self._listener, *self._sockets):
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                self._sockets += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and not self._away:
                target.sendall(data)
        self._hang_up(source, target)

    def _hang_up(self, *sockets):
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def proxy(s3_variables):  # noqa: F811
    proxy = Proxy(urlsplit(s3_variables["AWS_ENDPOINT_URL"]).port)
    yield proxy
    proxy.close()


def test_files_wait_and_sections_fail_by_name_while_s3_is_away(roadcast, s3_bucket, proxy, start):  # noqa: F811
    through_proxy = {
        "environment": {"AWS_ENDPOINT_URL": proxy.url, "AWS_ENDPOINT_URL_S3": proxy.url},
        "patches": {
            "storage.filesystem._S3_ROUNDS": 1,
            "storage.filesystem._S3_LIMITS": {"retries": {"total_max_attempts": 1}},
        },
    }
    address = start(*roadcast.flags, "scheduler", "--port", 0).wait_for_output(r"listens at (\S+)\n")[1]
    feed = Feed(replace(roadcast, scheduler=address), start, f'store_url = "{s3_bucket}"')
    feed.start("worker", **through_proxy).wait_for_output("serves")
    server = feed.serve(**through_proxy)
    with proxy.away():
        # This reaches S3 directly, so the worker's history is outdated.
        feed.sent += (direct := readings(IDS, ["2024-05-06 07:00Z"], speed_kmh=44))
        ingest(roadcast, direct)
        feed.tick()
        server.wait_for_output(f"ingest failed: Cannot read the store at {s3_bucket}")
        server.wait_for_output(f"Section west failed: Cannot read the store at {s3_bucket}")
        assert roadcast.column("SELECT DISTINCT issued_at FROM latest_speed_forecasts") < [feed.now]
        feed.assert_no_half_cycle()
    feed.wait_for_cycle()
    feed.assert_recovers()


@pytest.fixture
def small_disk(roadcast):
    """Mount a 1 MB disk under the store, and yield its folder. Yield None where mounting is not allowed."""
    folder = roadcast.home / "zarr"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder]
    mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0
    yield folder if mounted else None
    if mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def disk_full(small_disk, server):
    """Make the server's writes fail for lack of space, and yield the system's message for that."""
    if small_disk is None:
        limits = server.os_process.rlimit(resource.RLIMIT_FSIZE)
        server.os_process.rlimit(resource.RLIMIT_FSIZE, (64, limits[1]))
        yield "File too large"
        server.os_process.rlimit(resource.RLIMIT_FSIZE, limits)
    else:
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filling").write_bytes(bytes(2 << 20))
        yield "No space left on device"
        (small_disk / "filling").unlink()


@pytest.mark.skipif(sys.platform != "linux", reason="needs tmpfs or prlimit")
def test_files_wait_and_cycles_go_on_while_the_disk_is_full(small_disk, feed):
    server = feed.serve()
    with disk_full(small_disk, server) as cause:
        feed.tick()
        server.wait_for_output(f"ingest failed: Cannot write the store at .*{cause}")
        assert feed.wait_for_cycle() == "complete"
        assert cause in feed.roadcast("status").out
    feed.assert_recovers()
    assert list((feed.roadcast.home / "zarr").rglob(".*")) == []


@pytest.mark.parametrize("offset", [20, -10], ids=["part", "index"])
def test_damaged_chunk_costs_its_section_until_its_days_are_ingested_again(feed, offset):
    earlier = readings(IDS, times("2024-05-05 12:00", "2024-05-05 13:00"), speed_kmh=distinct_speed)
    feed.sent += earlier
    ingest(feed.roadcast, earlier)
    chunk = min(feed.roadcast.home.glob("zarr/west*/speed_kmh/c.*"))
    damaged = bytearray(chunk.read_bytes())
    damaged[offset] ^= 1
    chunk.write_bytes(damaged)

    result = feed.roadcast.ok("cycle", "--at", feed.now)
    assert f"Section west failed: The chunk {chunk} (2024-05-" in result.err
    assert feed.sections("status") == {"east": "done", "west": "failed"}
    feed.send()
    result = feed.roadcast.ok("cycle", "--at", feed.now, "--inbox", feed.inbox)
    assert "kept 4 rows" in result.out
    ingest(feed.roadcast, feed.sent)
    assert [path.read_bytes() for path in feed.roadcast.home.glob("zarr/damaged/*")] == [damaged]
    feed.assert_recovers()
