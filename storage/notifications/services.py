"""Sending a message to Slack, Teams, e-mail or any other service, through Apprise.

Apprise is slow to import, so this module is imported only for a destination that needs it.
"""

import json
import logging
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType
from apprise.plugins.email import NotifyEmail

from sections.errors import InputError
from storage.notifications.transport import TIMEOUT_S, DeliveryError

_COLOURS = {
    "alert.raised": NotifyType.WARNING,
    "alert.worsened": NotifyType.FAILURE,
    "alert.cleared": NotifyType.SUCCESS,
    "alert.joined": NotifyType.INFO,
}
_LOOKALIKES = str.maketrans("<>[]{}*_`~\\@", "\u2039\u203a()()\u2217\uff3f'\u223c\u2216\uff20")
"""For a title, which Apprise escapes for some services and not for others."""
_ZERO_WIDTH_SPACE = "\u200b"
_CAUSES = {
    r"error=(\d{3})\b": "The service answered {}.",
    r"\(([45]\d\d), b['\"]": "The mail server answered {}.",
    "CERTIFICATE_VERIFY_FAILED": "The server's certificate is not trusted.",
    "timed out": "The server did not answer in time.",
    "Connection error": "No connection could be made, or it was cut.",
}
"""What to report for a pattern in Apprise's log, whose own words may quote the URL. The first match counts."""
_loading = threading.Lock()
_complaints: ContextVar[list[str] | None] = ContextVar("complaints", default=None)


class Service:
    """A destination that Apprise knows by its URL. It follows no redirect."""

    address_digest = ""

    def __init__(self, url: str) -> None:
        """Raise `InputError` if Apprise cannot use the URL."""
        # Without the masks, every message would show an icon from Apprise's own site.
        asset = AppriseAsset(
            app_id="Roadcast", app_desc="Roadcast", image_url_mask="", image_url_logo="", http_redirects=False
        )
        service = None
        with _loading, _private_log(), suppress(Exception):
            service = Apprise.instantiate(url, asset)
        if service is None:
            raise InputError("Apprise cannot use the url. docs/notifications.md shows the usual forms.")
        if isinstance(service, NotifyEmail) and not service.targets:
            raise InputError("The url names no valid recipient. Add one, as in ?to=desk@example.org.")
        # Apprise's four seconds would take a slow acceptance for a failure, and the retry would repeat the message.
        service.socket_read_timeout = max(service.socket_read_timeout, TIMEOUT_S)
        self._service = service

    def send(self, message_id: str, body: str) -> None:
        message, service = json.loads(body), self._service
        if isinstance(service, NotifyEmail):
            service.headers["X-Roadcast-Message-Id"] = message_id
        title, text, text_format = self._worded(message["data"])
        # The service is called by itself, as Apprise.notify would share one pool of threads among all destinations.
        with _private_log() as complaints, suppress(Exception):
            colour = _COLOURS[message["type"]]
            if service.notify(body=text, title=title, notify_type=colour, body_format=text_format):
                return
        raise DeliveryError(_cause(complaints))

    def _worded(self, data: Mapping[str, Any]) -> tuple[str, str, NotifyFormat]:
        """Return a title, a text and the text's format, in which no name can act as markup or as a mention.

        Apprise escapes a text that is declared plain, for whichever format the service needs.
        """
        title, text, link = data["title"], data["text"], data["url"]
        if isinstance(self._service, NotifyEmail):
            # In a header, "=?" would begin an encoded word.
            return title.replace("=?", "= ?"), f"{title}\n\n{text}\n\n{link}", NotifyFormat.TEXT
        title, text = title.translate(_LOOKALIKES), text.replace("@", f"@{_ZERO_WIDTH_SPACE}")
        if self._service.resolve_format(NotifyFormat.TEXT) != NotifyFormat.MARKDOWN:
            return title, f"{text}\n{link}", NotifyFormat.TEXT
        # Teams takes only Markdown, in which a bare address is no link and a single line break is a space.
        lines = (
            re.sub(r"[\\`*_~<>\[\]{}&]", r"\\\g<0>", text).replace("](", f"]{_ZERO_WIDTH_SPACE}(").split("\n")
        )
        return title, "\n\n".join([*lines, f"[Open alert {data['alert_id']}]({link})"]), NotifyFormat.MARKDOWN


def _cause(complaints: list[str]) -> str:
    for pattern, cause in _CAUSES.items():
        if found := re.search(pattern, "\n".join(complaints)):
            return cause.format(*found.groups())
    return "The service did not accept the message."


class _ComplaintCollector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complaints = _complaints.get()
        if complaints is not None and (
            record.levelno >= logging.WARNING or str(record.msg).startswith("Socket Exception")
        ):
            complaints.append(record.getMessage())


def _is_from_another_thread(_: logging.LogRecord) -> bool:
    return _complaints.get() is None


_COLLECTOR = _ComplaintCollector()


@contextmanager
def _private_log() -> Iterator[list[str]]:
    """Keep what Apprise and its HTTP library log, which holds URLs, out of every log. Yield Apprise's complaints."""
    logger = logging.getLogger("apprise")
    logger.handlers, logger.propagate = [_COLLECTOR], False
    logger.setLevel(logging.DEBUG)
    for name in ("urllib3.connection", "urllib3.connectionpool"):
        logging.getLogger(name).addFilter(_is_from_another_thread)
    complaints: list[str] = []
    token = _complaints.set(complaints)
    try:
        yield complaints
    finally:
        _complaints.reset(token)
