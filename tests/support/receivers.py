"""Servers on loopback that stand in for those who are notified: one for HTTP posts, and one for e-mail."""

import base64
import email
import email.policy
import hashlib
import hmac
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.message import EmailMessage, Message
from http.server import BaseHTTPRequestHandler
from socketserver import StreamRequestHandler, ThreadingTCPServer


@dataclass(frozen=True)
class Post:
    path: str
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def is_signed_with(self, key: bytes) -> bool:
        """Verify the signature as a receiver would, from what arrived alone."""
        signed = b".".join(
            [self.headers["webhook-id"].encode(), self.headers["webhook-timestamp"].encode(), self.body]
        )
        expected = "v1," + base64.b64encode(hmac.new(key, signed, hashlib.sha256).digest()).decode()
        return expected in self.headers["webhook-signature"].split()


@dataclass
class Receiver:
    """A running HTTP server. Its answer may be changed at any time."""

    url: str = ""
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    before_answering: Callable[[], object] = lambda: None
    posts: list[Post] = field(default_factory=list)
    arrived: threading.Event = field(default_factory=threading.Event)

    @property
    def events(self) -> list[tuple[str, int]]:
        """The kind and the alert of each webhook that has come."""
        return [
            (post.json["type"].removeprefix("alert."), post.json["data"]["alert_id"]) for post in self.posts
        ]


@dataclass
class Mailbox:
    """A running SMTP server. `recipient_reply` may be changed at any time."""

    port: int = 0
    recipient_reply: bytes = b"250 OK"
    commands: list[str] = field(default_factory=list)
    messages: list[EmailMessage] = field(default_factory=list)


@contextmanager
def http_receiver() -> Iterator[Receiver]:
    receiver = Receiver()

    class Handler(BaseHTTPRequestHandler):
        disable_nagle_algorithm = True

        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            receiver.posts.append(Post(self.path, self.headers, body))
            receiver.arrived.set()
            receiver.before_answering()
            # Slack's word for success; and on failure, like many servers, it repeats what was asked of it.
            reply = b"ok" if receiver.status == 200 else self.path.encode()
            with suppress(OSError):
                self.send_response(receiver.status)
                for name, value in {"Content-Length": str(len(reply)), **receiver.headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

        do_GET = do_POST  # noqa: N815

        def log_message(self, *_):
            pass

    with _listening(Handler) as port:
        receiver.url = f"http://127.0.0.1:{port}"
        yield receiver


@contextmanager
def smtp_receiver() -> Iterator[Mailbox]:
    mailbox = Mailbox()

    class Handler(StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            replies = {b"EHLO": b"250-mail\r\n250 AUTH PLAIN", b"AUTH": b"235 OK", b"QUIT": b"221 Bye"}
            self.wfile.write(b"220 mail\r\n")
            for line in self.rfile:
                mailbox.commands.append(line.decode().strip())
                verb = line[:4].upper()
                if verb == b"DATA":
                    self.wfile.write(b"354 Go on\r\n")
                    content = b"".join(iter(self.rfile.readline, b".\r\n"))
                    mailbox.messages.append(email.message_from_bytes(content, policy=email.policy.default))
                reply = mailbox.recipient_reply if verb == b"RCPT" else replies.get(verb, b"250 OK")
                self.wfile.write(reply + b"\r\n")

    with _listening(Handler) as mailbox.port:
        yield mailbox


@contextmanager
def _listening(handler) -> Iterator[int]:
    with ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
