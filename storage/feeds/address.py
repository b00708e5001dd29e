"""A feed's address: a URL and headers, which may hold a time and refer to secrets in the environment."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from urllib.parse import quote, unquote, urlsplit

from sections.errors import InputError

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_TIME = re.compile(r"(?<!\$)\{time(?::([^{}]+))?\}")
_ISO_FORMAT = "%Y-%m-%dT%H:%M:%S%z"
_SHORTEST_VARIABLE, _SHORTEST_LITERAL = 4, 8
"""Shorter values are not hidden in messages, since they would match ordinary words."""


@dataclass(frozen=True, repr=False)
class Address:
    """A URL and its headers as the user wrote them. Secrets are filled in only when a request is made."""

    url: str
    headers: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        """Return the URL without its user, password and query, any of which may be a secret."""
        return re.sub(r"(?<=//)[^/]*@", "", re.split(r"[?#]", self.url)[0])

    @property
    def has_time(self) -> bool:
        return _TIME.search(self.url) is not None

    def time_text(self, time: datetime) -> str:
        """Return what `at` would put into the URL. Times with the same text name the same file."""
        return " ".join(_format_time(time, found) for found in _TIME.finditer(self.url))

    def at(self, time: datetime) -> "Address":
        """Return the address with the time filled in."""
        return replace(self, url=_TIME.sub(lambda found: _format_time(time, found), self.url))

    def validate(self) -> None:
        """Raise ValueError if no request could ever be made of the address. The message repeats no secret."""
        if not re.match(r"(?i)https?://[^/?#]|\$\{\w+\}", self.url):
            raise ValueError("the URL must start with http:// or https://")
        if re.search("[{}]", _TIME.sub("", _VARIABLE.sub("", self.url))):
            raise ValueError("braces in a URL must hold a time, as in {time:%Y%m%d}, or be a ${VARIABLE}")
        for name in self.headers:
            if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
                raise ValueError("a header's name may have only letters, digits and hyphens")

    def resolved(self) -> "Address":
        """Return the address with its variables filled in, or raise `InputError` if one is not set."""
        path, mark, query = self.url.partition("?")
        query = _VARIABLE.sub(lambda found: quote(_variable(found), safe=""), query)
        headers = {name: _VARIABLE.sub(_variable, value) for name, value in self.headers.items()}
        return Address(_VARIABLE.sub(_variable, path) + mark + query, headers)

    def secrets(self) -> list[str]:
        """Return the texts that must not be shown, longest first: variables, passwords and long values."""
        written = [self.url, *self.headers.values()]
        values = [os.environ.get(name, "").strip() for text in written for name in _VARIABLE.findall(text)]
        found = {value for value in values if len(value) >= _SHORTEST_VARIABLE}
        words = [value.rpartition(" ")[2] for value in self.headers.values()]
        for url in (self.url, *values):
            in_url = re.findall(r"=([^&#]*)", url.partition("?")[2]) + re.findall(r"//[^/:]*:([^/]*)@", url)
            words += [*in_url, *map(unquote, in_url)]
        found |= {word for word in words if len(word) >= _SHORTEST_LITERAL and "{" not in word}
        return sorted(found | {quote(each, safe="") for each in found}, key=len, reverse=True)

    def scrub(self, text: str) -> str:
        """Hide the address's secrets in a message, which may quote a reply that repeats them."""
        for secret in self.secrets():
            text = text.replace(secret, "***")
        return text


def origin(url: str) -> tuple[str, str | None, int]:
    """Return a URL's scheme, host and port. Raise ValueError if it has an impossible port."""
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _format_time(time: datetime, found: re.Match[str]) -> str:
    # The C library's %s would count from the time zone of this machine.
    pattern = (found[1] or _ISO_FORMAT).replace("%s", str(int(time.timestamp())))
    return quote(time.strftime(pattern), safe="/:=&")


def _variable(found: re.Match[str]) -> str:
    value = os.environ.get(found[1], "").strip()
    if not value:
        raise InputError(f"The environment variable {found[1]} is not set. Set it, and start Roadcast again.")
    if not value.isprintable():
        raise InputError(f"The environment variable {found[1]} holds a line break or a control character.")
    return value
