"""An HTTP server on loopback that stands in for a feed, and a guard against reaching any other host."""

import gzip
import hashlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch


@dataclass(frozen=True)
class Request:
    path: str
    headers: Message


@dataclass(frozen=True)
class Response:
    """A body of bytes is sent with its length. One that is yielded in pieces is sent as it is."""

    body: bytes | Iterable[bytes] = b""
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)


NOT_FOUND = Response(b"<html><title>404 Not Found</title></html>", 404)


def static_file(request: Request, content: bytes) -> Response:
    """Answer as a web server does for a file: with an ETag, not modified, or compressed, as it is asked."""
    headers = {"ETag": f'"{hashlib.sha1(content).hexdigest()}"'}
    if request.headers["If-None-Match"] == headers["ETag"]:
        return Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", "") and not content.startswith(b"\x1f\x8b"):
        return Response(gzip.compress(content, 1), headers=headers | {"Content-Encoding": "gzip"})
    return Response(content, headers=headers)


@dataclass
class Server:
    """A running server. `answer` may be replaced at any time."""

    answer: Callable[[Request], Response]
    url: str = ""
    requests: list[Request] = field(default_factory=list)


@contextmanager
def http_server(answer: Callable[[Request], Response], tls=None) -> Iterator[Server]:
    server = Server(answer)

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self):
            server.requests.append(request := Request(self.path, self.headers))
            response = server.answer(request)
            is_whole = isinstance(response.body, bytes)
            length = {"Content-Length": str(len(response.body))} if is_whole else {"Connection": "close"}
            with suppress(OSError):
                self.send_response(response.status)
                for name, value in (length | response.headers).items():
                    self.send_header(name, value)
                self.end_headers()
                for piece in [response.body] if is_whole else response.body:
                    self.wfile.write(piece)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.block_on_close, httpd.handle_error = False, lambda *_: None
        if tls is not None:
            httpd.socket = tls.wrap_socket(httpd.socket, server_side=True)
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{httpd.server_port}"
        threading.Thread(target=httpd.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            httpd.shutdown()


@contextmanager
def loopback_only() -> Iterator[list[str]]:
    """Refuse every look-up and TCP connection but loopback's, before anything is sent. Yields the refused hosts."""
    refused, look_up, connect = [], socket.getaddrinfo, socket.socket.connect

    def require_loopback(host):
        with suppress(ValueError):
            if (
                host in (None, "", "localhost", socket.gethostname())
                or ipaddress.ip_address(host).is_loopback
            ):
                return
        refused.append(host)
        raise socket.gaierror(socket.EAI_NONAME, f"{host} is not loopback")

    def guarded_look_up(host, *others, **named):
        require_loopback(host)
        return look_up(host, *others, **named)

    def guarded_connect(self, address):
        if self.type == socket.SOCK_STREAM and self.family in (socket.AF_INET, socket.AF_INET6):
            require_loopback(address[0])
        return connect(self, address)

    with patch("socket.getaddrinfo", guarded_look_up), patch("socket.socket.connect", guarded_connect):
        yield refused
