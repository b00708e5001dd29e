"""Choosing, by its URL, how a destination is reached."""

import re
import warnings

from sections.errors import InputError
from storage.notifications.settings import NotifySettings
from storage.notifications.transport import Transport
from storage.notifications.webhook import Webhook

_CHAT_URL = re.compile(
    r"""https://(
        hooks\.slack(-gov)?\.com/
        | [\w.-]+\.(logic\.azure\.\w+|(power|apps)platform\.[\w.]+)(:\d+)?/([^?]*/)?triggers/manual/
    )""",
    re.IGNORECASE | re.VERBOSE,
)
"""The addresses that Slack and Teams Workflows hand out. They take their own JSON, not a webhook's."""

# Apprise's HTTP library sets this filter as it loads, but on a sender's thread another thread can undo that.
warnings.filterwarnings("ignore", "SOCKS support in urllib3")


def open_transport(destination: NotifySettings) -> Transport:
    """Return the way to a destination, without contacting it. Raise `InputError` for a mistake in its settings."""
    url = destination.resolved_url()
    if not re.match(r"(?i)[a-z][a-z0-9]*://", url):
        raise InputError(
            "The url must start with https://, http:// or a scheme of Apprise, such as mailtos://."
        )
    if re.match("(?i)https?://", url) and not _CHAT_URL.match(url):
        return Webhook(url, destination.resolved_secret())
    from storage.notifications.services import Service

    return Service(url)
