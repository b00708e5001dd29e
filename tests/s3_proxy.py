"""A loopback proxy in front of the tests' S3 server, which adds the faults that other S3 servers have."""

import re
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import s3fs
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from storage.objects import cached_object_store

_NAMELESS = "NAMELESS"
"""SeaweedFS merges doubled slashes, which Amazon S3 keeps. So the proxy puts a folder of this name between them."""
_NOT_PASSED_ON = ("authorization", "host", "expect", "x-amz-date", "x-amz-content-sha256")


@dataclass
class Fault:
    """An error with which the proxy answers the requests that match, `times` times."""

    request: str
    """A pattern for "METHOD /bucket/key", which for a copy is followed by " from bucket/key"."""
    status: int
    code: str
    times: float = float("inf")


class S3Proxy(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, variables):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(variables["AWS_ENDPOINT_URL"]).netloc
        keys = Credentials(variables["AWS_ACCESS_KEY_ID"], variables["AWS_SECRET_ACCESS_KEY"])
        self.signer = S3SigV4Auth(keys, "s3", variables["AWS_DEFAULT_REGION"])
        self.faults = []
        self.requests = []
        """Each request's line, as `Fault.request` sees it, and its headers."""


@contextmanager
def proxied_s3(variables, monkeypatch):
    """Yield a proxy, through which this process then reaches the S3 server."""
    with S3Proxy(variables) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.server_port}")
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield proxy
        finally:
            proxy.shutdown()
            cached_object_store.cache_clear()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        source = self.headers.get("x-amz-copy-source")
        line = unquote(f"{self.command} {self.path}" + (f" from {source}" if source else ""))
        self.server.requests.append((line, self.headers))
        for fault in self.server.faults:
            if fault.times > 0 and re.search(fault.request, line):
                fault.times -= 1
                error = f"<Error><Code>{fault.code}</Code><Message>{fault.code}</Message></Error>"
                return self._send(fault.status, {}, error.encode())
        return self._forward(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer  # noqa: N815 - the names that http.server calls

    def _forward(self, body):
        path = _name_folders(self.path)
        headers = {
            name: _name_folders(value) if name.lower() == "x-amz-copy-source" else value
            for name, value in self.headers.items()
            if name.lower() not in _NOT_PASSED_ON
        }
        request = AWSRequest(self.command, f"http://{self.server.upstream}{path}", headers, body)
        self.server.signer.add_auth(request)
        with closing(HTTPConnection(self.server.upstream)) as connection:
            connection.request(self.command, path, body, dict(request.headers))
            response = connection.getresponse()
            data = response.read()
        if "list-type=2" in path:
            data = data.replace(_NAMELESS.encode(), b"")
        self._send(response.status, {name.lower(): value for name, value in response.getheaders()}, data)

    def _send(self, status, headers, data):
        self.send_response_only(status)
        headers.pop("transfer-encoding", None)
        if self.command != "HEAD":
            headers["content-length"] = str(len(data))
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)


def _name_folders(path):
    return re.sub(r"(/|%2F)(?=\1)", rf"\1{_NAMELESS}", path)
