"""Posting a message as JSON, signed as Standard Webhooks specifies."""

import asyncio
import base64
import hashlib
import hmac
import time
from contextlib import suppress
from http import HTTPStatus
from http.client import responses
from importlib.metadata import version
from urllib.parse import urlsplit

import aiohttp

from sections.errors import InputError
from storage.feeds.address import origin
from storage.feeds.client import retry_after_s
from storage.notifications.transport import TIMEOUT_S, DeliveryError

_SECRET_PREFIX = "whsec_"
_LONGEST_RETRY_AFTER_S = 6 * 3600


class Webhook:
    """An http or https URL. It obeys the proxy variables, follows no redirect, and reads no reply's body."""

    def __init__(self, url: str, secret: str | None) -> None:
        """Raise `InputError` if the URL or the secret could never be used."""
        try:
            place = origin(url)
        except ValueError:
            place = None
        if place is None or not place[1]:
            raise InputError("The url has no valid host and port.")
        self._url, self._key = url, None if secret is None else signing_key(secret)
        # The login is left out, since a digest would let a weak password be guessed.
        parts = urlsplit(url)
        self.address_digest = hashlib.sha256(f"{place}{parts.path}?{parts.query}".encode()).hexdigest()[:8]

    def send(self, message_id: str, body: str) -> None:
        sent_s, content = int(time.time()), body.encode()
        headers = {
            "Content-Type": "application/json",
            "User-Agent": f"Roadcast/{version('roadcast')}",
            "webhook-id": message_id,
            "webhook-timestamp": str(sent_s),
        }
        if self._key is not None:
            headers["webhook-signature"] = signature(self._key, message_id, sent_s, content)
        try:
            asyncio.run(self._post(content, headers))
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise DeliveryError(_describe(error)) from None

    async def _post(self, content: bytes, headers: dict[str, str]) -> None:
        # One limit on the whole exchange: a server that sends a byte now and then never trips a socket's timeout.
        async with (
            asyncio.timeout(TIMEOUT_S),
            aiohttp.ClientSession(trust_env=True) as session,
            session.post(self._url, data=content, headers=headers, allow_redirects=False) as response,
        ):
            if not 200 <= response.status < 300:
                raise _status_error(response)


def signing_key(secret: str) -> bytes:
    """Return the key that a secret stands for: the base64 after `whsec_`, or else the secret's own UTF-8 bytes."""
    if not secret.startswith(_SECRET_PREFIX):
        return secret.encode()
    encoded = secret.removeprefix(_SECRET_PREFIX).rstrip("=")
    with suppress(ValueError):
        if key := base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True):
            return key
    raise InputError(f"The secret starts with {_SECRET_PREFIX}, but the rest is not base64.")


def signature(key: bytes, message_id: str, sent_s: int, content: bytes) -> str:
    """Return the value of the header `webhook-signature`."""
    digest = hmac.digest(key, f"{message_id}.{sent_s}.".encode() + content, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def _status_error(response: aiohttp.ClientResponse) -> DeliveryError:
    status = response.status
    answered = f"The server answered {status} {responses.get(status, '')}".rstrip()
    if status == HTTPStatus.GONE:
        cure = "Nothing more is sent until the destination's url or name is changed."
        return DeliveryError(f"{answered}. {cure}", is_gone=True)
    if 300 <= status < 400:
        return DeliveryError(f"{answered}. Redirects are not followed: set url to the final address.")
    wait_s = min(retry_after_s(response.headers), _LONGEST_RETRY_AFTER_S)
    return DeliveryError(f"{answered}." + f" It asks to wait {wait_s:,.0f} s." * bool(wait_s), wait_s)


def _describe(error: Exception) -> str:
    """Say what went wrong. The library's own messages are avoided, since they name the host or the whole URL."""
    match error:
        case aiohttp.ClientConnectorCertificateError():
            return "The server's certificate is not trusted. SSL_CERT_FILE names other authorities."
        case TimeoutError():
            return f"The server had not answered after {TIMEOUT_S:g} s."
        case aiohttp.ClientProxyConnectionError() | aiohttp.ClientHttpProxyError():
            return "The proxy refused, or cannot be reached. Check HTTPS_PROXY and HTTP_PROXY."
        case aiohttp.ClientConnectorDNSError():
            return "The server's name was not found."
        case aiohttp.ClientConnectorError():
            return "No connection could be made."
        case aiohttp.ClientConnectionError() | OSError():
            return "The connection was cut before the server answered."
        case ValueError():
            return "The url is not valid."
    return "The server's answer is not valid HTTP."
