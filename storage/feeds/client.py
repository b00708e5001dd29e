"""Downloading one file over HTTP, within limits of time and size."""

import asyncio
import hashlib
import os
import re
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from http.client import responses
from importlib.metadata import version
from pathlib import Path
from urllib.parse import unquote, urljoin

import aiohttp

from sections.errors import RoadcastError
from sections.wording import printable
from storage.feeds.address import Address, origin

SILENCE_S, TOTAL_S = 20.0, 180.0
REPLY_BYTES = 512 << 20
"""The largest reply, after any compression of the transfer is undone. A national site table has 350 MB."""
_LONGEST_RETRY_AFTER_S = 6 * 3600
_MAX_REDIRECTS, _START_BYTES = 5, 4096
_REDIRECTS = (301, 302, 303, 307, 308)
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}
_HTML = re.compile(rb"(?is)\W*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype\s+html|html|head|body|h1|title)\b")
_CURES = {
    401: " Check the feed's headers and their variables.",
    403: " Check the feed's headers, and whether the source admits this machine.",
}


class FetchError(RoadcastError):
    """A request that brought no file. The message holds no secret."""

    def __init__(self, message: str, retry_after_s: float = 0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s
        """How long the server asked to be left alone."""


class FileAbsentError(FetchError):
    """The server has no such file, or not yet."""


class BadRequestError(FetchError):
    """The server does not understand the address."""


@dataclass(frozen=True)
class Reply:
    """A complete reply. Unless it `is_modified`, it has no body."""

    is_modified: bool
    content_type: str = ""
    size: int = 0
    digest: str = ""
    validators: dict[str, str] = field(default_factory=dict)
    """The headers that make the next request for this file conditional."""


class HttpClient:
    """Makes one request at a time, keeping connections open between them. It obeys the proxy variables.

    It waits in an event loop of its own, because only that can put a limit on a reply as a whole: a server
    that sends a byte now and then never trips a socket's timeout.
    """

    def __init__(self, strict_certificates: bool = True) -> None:
        self._strict_certificates = strict_certificates
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._session: aiohttp.ClientSession | None = None

    def close(self) -> None:
        if self._session is not None:
            self._runner.run(self._session.close())
            self._session = None
        self._runner.close()

    def download(self, address: Address, path: Path, validators: Mapping[str, str] | None = None) -> Reply:
        """Save the file at `address` as `path`, or raise `FetchError` and leave nothing there."""
        try:
            return self._runner.run(self._download(address, path, validators or {}))
        except (RoadcastError, aiohttp.ClientError, OSError, ValueError) as error:
            path.unlink(missing_ok=True)
            message = f"{address}: {address.scrub(_describe(error))}"
            if isinstance(error, FetchError):
                raise type(error)(message, error.retry_after_s) from None
            raise FetchError(message) from None

    async def _download(self, address: Address, path: Path, validators: Mapping[str, str]) -> Reply:
        request = address.resolved()
        self._session = self._session or self._new_session()
        async with asyncio.timeout(TOTAL_S):
            for _ in range(_MAX_REDIRECTS + 1):
                headers = {**validators, **request.headers}
                async with self._session.get(request.url, headers=headers, allow_redirects=False) as response:
                    if response.status not in _REDIRECTS or "Location" not in response.headers:
                        return await _receive(response, path, address)
                    request = _redirected(request, response.headers["Location"], address)
        raise FetchError(f"it redirects more than {_MAX_REDIRECTS} times.")

    def _new_session(self) -> aiohttp.ClientSession:
        tls = ssl.create_default_context()
        if not self._strict_certificates:
            tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls),
            headers={"User-Agent": f"Roadcast/{version('roadcast')}"},
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=SILENCE_S, sock_read=SILENCE_S),
            cookie_jar=aiohttp.DummyCookieJar(),
            trust_env=True,
        )


def _redirected(request: Address, location: str, written: Address) -> Address:
    """Return the request that follows a redirect. Another host gets neither the headers nor any other secret."""
    url = urljoin(request.url, location)
    before, after = origin(request.url), origin(url)
    if after == before:
        return Address(url, request.headers)
    if after[0] not in ("https", before[0]):
        raise FetchError("it redirects to an address without TLS.")
    is_upgrade = (before[0], before[2], after) == ("http", 80, ("https", before[1], 443))
    if is_upgrade:
        return Address(url, request.headers)
    if any(secret in url or secret in unquote(url) for secret in written.secrets()):
        raise FetchError(
            f"it redirects to another host, {printable(after[1])}, with a secret in the address."
        )
    return Address(url)


async def _receive(response: aiohttp.ClientResponse, path: Path, address: Address) -> Reply:
    if response.status in (HTTPStatus.NOT_MODIFIED, HTTPStatus.NO_CONTENT):
        return Reply(is_modified=False)
    if response.status != HTTPStatus.OK:
        raise _status_error(response)
    too_large = FetchError(f"the reply is larger than {REPLY_BYTES >> 20} MB, or never ends.")
    if (response.content_length or 0) > REPLY_BYTES:
        raise too_large
    digest, size, start, last = hashlib.sha256(), 0, b"", b""
    with path.open("wb") as file:
        async for chunk in response.content.iter_chunked(1 << 20):
            if (size := size + len(chunk)) > REPLY_BYTES:
                raise too_large
            start, last = start + chunk[: _START_BYTES - len(start)], chunk[-1:]
            digest.update(chunk)
            file.write(chunk)
        file.flush()
        os.fsync(file.fileno())
    _require_data(start, address)
    has_length = response.content_length is not None or "Transfer-Encoding" in response.headers
    # Binary and XML files show a cut themselves, but half a row of text would pass for a reading.
    if not has_length and b"\0" not in start and last not in b"\r\n>]}":
        raise FetchError("the reply states no length and ends within a line, so it may be cut off.")
    validators = {
        ask: response.headers[name] for name, ask in _VALIDATORS.items() if name in response.headers
    }
    usable = {name: value for name, value in validators.items() if value.isascii() and value.isprintable()}
    return Reply(True, printable(response.content_type), size, digest.hexdigest(), usable)


def _require_data(start: bytes, address: Address) -> None:
    """Refuse the replies that servers send with status 200 in place of a file."""
    if not start.strip():
        raise FetchError("the reply is empty.")
    if _HTML.match(start):
        title = re.search(r"(?is)<(?:title|h1)[^>]*>([^<]+)", address.scrub(start.decode(errors="replace")))
        named = f' titled "{printable(title[1].strip())}"' if title else ""
        raise FetchError(f"the reply is an HTML page{named}, not data.")


def _status_error(response: aiohttp.ClientResponse) -> FetchError:
    status = response.status
    message = (
        f"the server answered {status} {responses.get(status, '')}".rstrip() + f".{_CURES.get(status, '')}"
    )
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return FileAbsentError(message)
    if status == HTTPStatus.BAD_REQUEST:
        return BadRequestError(message)
    wait_s = min(retry_after_s(response.headers), _LONGEST_RETRY_AFTER_S)
    return FetchError(f"{message} It asks to wait {wait_s:,.0f} s." if wait_s else message, wait_s)


def retry_after_s(headers: Mapping[str, str]) -> float:
    """Return the wait that `Retry-After` gives, in seconds or as a date by the server's own clock."""
    given = headers.get("Retry-After", "").strip()
    if given.isdecimal():
        return float(given)
    with suppress(ValueError, TypeError, OverflowError):
        sent = parsedate_to_datetime(headers["Date"]) if "Date" in headers else datetime.now(UTC)
        return max((parsedate_to_datetime(given) - sent).total_seconds(), 0)
    return 0


def _describe(error: Exception) -> str:
    """Say what went wrong. The library's own messages are avoided, since they may quote the whole URL."""
    match error:
        case RoadcastError():
            return str(error)
        case aiohttp.ClientConnectorCertificateError():
            cause = getattr(error.certificate_error, "verify_message", "")
            return (
                f"the server's certificate is not trusted ({cause}). SSL_CERT_FILE names other authorities."
            )
        case aiohttp.ServerTimeoutError():
            return f"the server was silent for {SILENCE_S:g} s."
        case TimeoutError():
            return f"the reply had not ended after {TOTAL_S:g} s."
        case aiohttp.ClientProxyConnectionError() | aiohttp.ClientHttpProxyError():
            return "the proxy refused, or cannot be reached. Check HTTPS_PROXY and HTTP_PROXY."
        case aiohttp.ClientConnectorError():
            return f"no connection could be made ({error.os_error.strerror or 'no answer'})."
        case aiohttp.ClientPayloadError() | aiohttp.ClientConnectionError():
            return "the reply was cut off, or damaged on the way."
        case ValueError():
            return "the URL, a header or a redirect is not valid."
        case OSError():
            return f"the reply could not be saved ({error.strerror})."
    return "the server's answer is not valid HTTP."
