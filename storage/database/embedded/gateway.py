"""A loopback port that leads to the embedded server's socket, for the analysts' login alone.

The server itself never listens on a port. It may be running for other commands already, and would have to
restart to open one; and the port would then outlive the command that asked for it.
"""

import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import URL

from sections.errors import InputError, RoadcastError
from storage.database.connection import Database, DatabaseUnavailableError
from storage.database.embedded import analysts
from storage.database.embedded.supervisor import ANALYST

_HOST = "127.0.0.1"
_CANCEL_REQUEST, _ENCRYPTION_REQUESTS = 80877102, (80877103, 80877104)
_PROTOCOL_MAJOR = 3
_MAX_GREETING_BYTES = 10_000
_GREETING_TIMEOUT_S = 10
_BUFFER_BYTES = 1 << 18
_WATCH_EVERY_S, _IDLE_WATCH_EVERY_S = 0.2, 2.0


class _RefusedError(Exception):
    """A client is turned away. The message is sent to it."""


@contextmanager
def open_gateway(
    database: Database, folder: Path, port: int, reader_role: str, timezone: str
) -> Iterator[str]:
    """Let analysts connect on `port` until the block ends, and yield their URL. Port 0 takes any free one."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise InputError(f"Cannot open port {port} for SQL: {error.strerror}. Choose another.") from error
    with listener:
        password = analysts.load_password(folder)
        with database.transaction() as connection:
            analysts.create_login(connection, password, reader_role, timezone)
        _require_password(database.url)
        gateway = _Gateway(database, listener)
        try:
            address = f"{_HOST}:{listener.getsockname()[1]}"
            yield f"postgresql://{ANALYST}:{quote(password, safe='')}@{address}/{database.url.database}"
        finally:
            gateway.close()


def _require_password(server: URL) -> None:
    """Raise if the server would let the analysts' login in without its password."""
    with closing(Database(server.set(username=ANALYST), retry_for_s=0)) as unproven:
        try:
            with unproven.transaction():
                pass
        except DatabaseUnavailableError:
            return
    raise RoadcastError("An earlier release started the embedded database. Stop its commands, and try again.")


class _Gateway:
    """Relays connections on threads of its own, and ends the sessions that would do harm."""

    def __init__(self, database: Database, listener: socket.socket) -> None:
        self._database, self._listener = database, listener
        self._server_path = "{host}/.s.PGSQL.{port}".format(**database.url.query)
        self._clients: set[socket.socket] = set()
        self._closed, self._new_client = threading.Event(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="sql watcher", daemon=True)
        self._watcher.start()
        threading.Thread(target=self._accept, name="sql port", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._new_client.set()
        for each in (self._listener, *self._clients):
            _shut_down(each)
        self._watcher.join(2)

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                client, _ = self._listener.accept()
            except OSError:
                self._closed.wait(_WATCH_EVERY_S)
                continue
            self._clients.add(client)
            self._new_client.set()
            threading.Thread(target=self._serve, args=(client,), name="sql client", daemon=True).start()

    def _watch(self) -> None:
        """Check the sessions often while there are any. A check also restarts a server that has died."""
        while not self._closed.is_set():
            self._new_client.clear()
            with suppress(RoadcastError), self._database.transaction() as connection:
                analysts.end_harmful_sessions(connection)
            self._new_client.wait(_WATCH_EVERY_S if self._clients else _IDLE_WATCH_EVERY_S)

    def _serve(self, client: socket.socket) -> None:
        with client, socket.socket(socket.AF_UNIX) as server, suppress(OSError):
            try:
                client.settimeout(_GREETING_TIMEOUT_S)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                greeting = read_greeting(client)
                # Clients that have yet to give a password take up the server's connections too.
                if len(self._clients) > 2 * analysts.MAX_CONNECTIONS:
                    raise _RefusedError("Too many connections are open. Close some.")
                client.settimeout(None)
                server.connect(self._server_path)
                server.sendall(greeting)
                replies = threading.Thread(
                    target=_relay, args=(server, client), name="sql replies", daemon=True
                )
                replies.start()
                _relay(client, server)
                replies.join()
            except _RefusedError as refusal:
                fields = f"SFATAL\0C28000\0M{refusal}\0\0".encode()
                client.sendall(b"E" + (len(fields) + 4).to_bytes(4) + fields)
            finally:
                self._clients.discard(client)


def read_greeting(client: socket.socket) -> bytes:
    """Read a client's first message, and return it if it cancels a query or logs in as the analysts.

    The server trusts whoever reaches its socket under another name, so a login is rebuilt from what was checked.
    Requests for encryption are declined, since nothing leaves the machine.
    """
    for _ in range(len(_ENCRYPTION_REQUESTS) + 1):
        size, code = struct.unpack(">II", _receive(client, 8))
        if not 8 <= size <= _MAX_GREETING_BYTES:
            break
        body = _receive(client, size - 8)
        if code == _CANCEL_REQUEST:
            return struct.pack(">II", size, code) + body
        if code in _ENCRYPTION_REQUESTS:
            client.sendall(b"N")
            continue
        if code >> 16 != _PROTOCOL_MAJOR:
            break
        words = body.split(b"\0")
        given = {name: value for name, value in zip(words[::2], words[1::2], strict=False) if name}
        if given.pop(b"user", None) != ANALYST.encode():
            raise _RefusedError(
                f"Only {ANALYST} may connect here. Use the URL that `roadcast database` prints."
            )
        pairs = [(b"user", ANALYST.encode()), *given.items()]
        body = b"".join(name + b"\0" + value + b"\0" for name, value in pairs) + b"\0"
        return struct.pack(">II", len(body) + 8, code) + body
    raise _RefusedError("This port speaks only version 3 of PostgreSQL's protocol.")


def _receive(client: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := client.recv(size - len(data))):
            raise ConnectionAbortedError
        data += more
    return data


def _relay(source: socket.socket, target: socket.socket) -> None:
    """Pass bytes on until either side has gone, and then end the connection in both directions."""
    with suppress(OSError):
        while data := source.recv(_BUFFER_BYTES):
            target.sendall(data)
    _shut_down(target)


def _shut_down(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
