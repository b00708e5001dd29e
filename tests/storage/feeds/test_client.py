"""The HTTP client, against servers that behave well and badly."""

import gzip
import itertools
import socket
import ssl
import time
from contextlib import closing
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from storage.feeds import client
from storage.feeds.address import Address
from storage.feeds.client import FetchError, FileAbsentError, HttpClient
from tests.support.loopback import NOT_FOUND, Response, loopback_only, static_file
from tests.support.servers import postgres_programs, self_sign

TABLE = b"time,detector_id,speed_kmh\n2024-05-06 08:00,a,85\n"
SECRET = "s3cr3t+token/value"


@pytest.fixture
def download(tmp_path, monkeypatch, only_loopback):
    monkeypatch.setenv("TOKEN", SECRET)

    def get(url, headers=None, validators=None, **options):
        with closing(HttpClient(**options)) as http:
            return http.download(Address(url, headers or {}), tmp_path / "reply", validators)

    return get


def test_a_file_comes_compressed_and_then_only_if_it_has_changed(web, download, tmp_path):
    server = web(lambda request: static_file(request, TABLE))
    first = download(server.url)
    assert (tmp_path / "reply").read_bytes() == TABLE
    assert "gzip" in server.requests[0].headers["Accept-Encoding"]
    assert server.requests[0].headers["User-Agent"].startswith("Roadcast/")
    assert (first.is_modified, download(server.url, validators=first.validators).is_modified) == (True, False)


def test_a_date_makes_the_next_request_conditional_too(web, download):
    server = web(lambda _: Response(TABLE, headers={"Last-Modified": "Mon, 06 May 2024 08:00:00 GMT"}))
    download(server.url, validators=download(server.url).validators)
    assert server.requests[1].headers["If-Modified-Since"] == "Mon, 06 May 2024 08:00:00 GMT"


def _slowly(pause_s):
    while True:
        time.sleep(pause_s)
        yield b"1"


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (
            lambda: Response(b"\n<!DOCTYPE html><title>Down for works</title>"),
            'HTML page titled "Down for works"',
        ),
        (lambda: Response(f"<html><h1>{'x' * 50} {SECRET}</h1>".encode()), "HTML page"),
        (lambda: Response(b""), "empty"),
        (lambda: Response([TABLE[:30]], headers={"Content-Length": "999"}), "cut off"),
        (lambda: Response([TABLE[:-2]]), "may be cut off"),
        (lambda: Response(itertools.repeat(TABLE * 1000)), "larger than 1 MB"),
        (
            lambda: Response(gzip.compress(b"1" * 9_000_000), headers={"Content-Encoding": "gzip"}),
            "larger than 1 MB",
        ),
        (lambda: Response(_slowly(5)), "silent for 1 s"),
        (lambda: Response(_slowly(0.01)), "had not ended after 2 s"),
        (lambda: Response(status=500), "500 Internal Server Error"),
        (lambda: Response(status=401), "Check the feed's headers"),
        (lambda: Response(status=302, headers={"Location": "/again"}), "redirects more than 5 times"),
    ],
)
def test_a_bad_reply_is_named_without_the_secret_and_leaves_no_file(
    web, download, tmp_path, monkeypatch, answer, cause
):
    monkeypatch.setattr(client, "REPLY_BYTES", 1 << 20)
    if "silent" in cause or "ended" in cause:
        monkeypatch.setattr(client, "SILENCE_S", 1)
        monkeypatch.setattr(client, "TOTAL_S", 2)
    with pytest.raises(FetchError, match=cause) as failure:
        download(web(lambda _: answer()).url + "/now.csv?key=${TOKEN}")
    assert SECRET[:6] not in str(failure.value)
    assert not (tmp_path / "reply").exists()


def test_an_absent_file_is_told_from_a_failure(web, download):
    with pytest.raises(FileAbsentError):
        download(web(lambda _: NOT_FOUND).url)


@pytest.mark.parametrize(("header", "wait_s"), [("120", 120), ("soon", 0), ("9" * 30, 21_600)])
def test_retry_after_is_passed_on(web, download, header, wait_s):
    with pytest.raises(FetchError) as failure:
        download(web(lambda _: Response(status=429, headers={"Retry-After": header})).url)
    assert failure.value.retry_after_s == wait_s


def test_retry_after_as_a_date_counts_from_the_servers_clock():
    headers = {"Date": "Mon, 06 May 2024 08:00:00 GMT", "Retry-After": "Mon, 06 May 2024 08:02:30 GMT"}
    assert client.retry_after_s(headers) == 150


def test_secrets_go_to_their_own_host_and_to_no_other(web, download):
    other = web(lambda _: Response(TABLE))
    hops = {"/first?key=s3cr3t%2Btoken/value": "/second", "/second": f"{other.url}/third"}
    own = web(lambda request: Response(status=302, headers={"Location": hops[request.path]}))
    download(own.url + "/first?key=${TOKEN}", {"X-Key": "${TOKEN}", "Authorization": "Bearer ${TOKEN}"})
    assert [request.headers["X-Key"] for request in own.requests] == [SECRET, SECRET]
    assert SECRET not in str(other.requests[0].headers)


def test_a_redirect_that_would_hand_the_secret_to_another_host_is_refused(web, download):
    other = web(lambda _: Response(TABLE))
    own = web(lambda request: Response(status=302, headers={"Location": other.url + request.path}))
    with pytest.raises(FetchError, match="another host"):
        download(own.url + "/now.csv?key=${TOKEN}")
    assert not other.requests


def test_a_variable_that_is_not_set_is_named_and_nothing_is_sent(web, download):
    server = web(lambda _: Response(TABLE))
    with pytest.raises(FetchError, match="NO_SUCH_TOKEN is not set"):
        download(server.url, {"X-Key": "${NO_SUCH_TOKEN}"})
    assert not server.requests


def test_the_proxy_variables_are_obeyed(web, download, monkeypatch):
    proxy, target = web(lambda _: Response(TABLE)), web(lambda _: NOT_FOUND)
    monkeypatch.setenv("http_proxy", proxy.url)
    download(f"{target.url}/now.csv")
    assert [request.path for request in proxy.requests] == [f"{target.url}/now.csv"]


@pytest.mark.parametrize("strict", [True, False])
def test_tls_is_verified(web, download, tmp_path, monkeypatch, strict):
    self_sign(
        postgres_programs(18), tmp_path / "server", "/CN=feed", "-addext", "subjectAltName=IP:127.0.0.1"
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")
    server, plain = web(lambda _: Response(TABLE), tls), web(lambda _: Response(TABLE))
    with pytest.raises(FetchError, match="certificate is not trusted"):
        download(server.url, strict_certificates=strict)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "server.crt"))
    assert download(server.url, strict_certificates=strict).size == len(TABLE)
    server.answer = lambda _: Response(status=302, headers={"Location": plain.url})
    with pytest.raises(FetchError, match="without TLS"):
        download(server.url)


def test_the_guard_stops_a_look_up_of_another_host_before_it_is_made(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: pytest.fail("the look-up was made"))
    with loopback_only() as refused, pytest.raises(socket.gaierror):
        socket.getaddrinfo("feed.invalid", 80)
    assert refused == ["feed.invalid"]


def test_a_time_is_written_into_the_address():
    address = Address("http://127.0.0.1/{time:%Y%m%d/%H%M}.csv?from={time}&at={time:%s}")
    expected = "http://127.0.0.1/20240506/0805.csv?from=2024-05-06T08:05:00%2B0800&at=1714953900"
    assert address.at(datetime.fromisoformat("2024-05-06 08:05+08")).url == expected


@given(st.text("abcXYZ019-_.~%", min_size=8, max_size=30).map(lambda text: f"k{text}Q"))
def test_a_secret_that_is_written_out_is_never_shown(secret):
    for address in (
        Address(f"https://me:{secret}@127.0.0.1/now.csv"),
        Address(f"https://127.0.0.1/now.csv?key={secret}"),
        Address("https://127.0.0.1/now.csv", {"Authorization": f"Bearer {secret}"}),
    ):
        assert str(address) == "https://127.0.0.1/now.csv"
        assert secret not in repr(address) + address.scrub(f"no such key: {secret}")
