"""A `[notify.NAME]` table of roadcast.toml.

The tables are checked here, one by one, and not with the other settings: a mistake in one must cost only its own
messages, never a forecast.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from urllib.parse import quote

from pydantic import TypeAdapter, ValidationError

from sections.errors import InputError
from sections.parameters import require
from sections.wording import printable
from storage.feeds.address import Address

_VARIABLE = re.compile(r"\$\{\w+\}")
_LOGIN = re.compile(r"(?<=://)[^/?#]*(?=@)")


@dataclass(frozen=True)
class NotifySettings:
    """Where to send notifications, and of which alerts. `url` and `secret` may refer to the environment."""

    url: str = field(repr=False)
    secret: str | None = field(default=None, repr=False)
    roads: tuple[str, ...] | None = None
    min_extra_delay_min: float = 0.0

    def __post_init__(self) -> None:
        require(self.roads != (), "roads is empty. Leave it out to hear of every road")
        require(0 <= self.min_extra_delay_min <= 1440, "min_extra_delay_min must be from 0 to 1440")
        require(self.secret != "", "secret is empty. Leave it out to send unsigned")
        require(
            all("${" not in _VARIABLE.sub("", text) for text in (self.url, self.secret or "")),
            "a variable must be written like ${HOOK_URL}",
        )

    def resolved_url(self) -> str:
        """Return the URL with its variables filled in, or raise `InputError` if one is not set.

        A variable in the login or the query is percent-encoded, so a password may hold any character.
        """

        def encode_variables(login: re.Match[str]) -> str:
            return _VARIABLE.sub(lambda found: quote(_resolved(found[0]), safe=""), login[0])

        return Address(_LOGIN.sub(encode_variables, self.url.strip(), count=1)).resolved().url

    def resolved_secret(self) -> str | None:
        return None if self.secret is None else _resolved(self.secret)


def read_destinations(tables: Mapping[str, object]) -> tuple[dict[str, NotifySettings], dict[str, str]]:
    """Return the sound tables by name, and the mistake in each of the others. No mistake repeats a value."""
    sound, mistakes = {}, {}
    for name, table in tables.items():
        try:
            sound[name] = _read_table(name, table)
        except InputError as error:
            mistakes[printable(name)] = str(error)
    return sound, mistakes


_VALIDATOR, _KEYS = TypeAdapter(NotifySettings), [each.name for each in fields(NotifySettings)]


def _read_table(name: str, table: object) -> NotifySettings:
    if not re.fullmatch(r"\w[\w-]{0,59}", name):
        raise InputError("A destination's name must have 1 to 60 letters, digits, hyphens or underscores.")
    if not isinstance(table, dict):
        raise InputError(f"Setting notify.{name} needs a table of its own, such as [notify.NAME].")
    for key in table:
        if key not in _KEYS:
            near = get_close_matches(key, _KEYS, n=1)
            cure = f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(_KEYS)}."
            raise InputError(f"There is no setting notify.{name}.{printable(key)}. {cure}")
    try:
        return _VALIDATOR.validate_python(table)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(["notify", name, *map(str, problem["loc"][:1])])
        cause = 'it must be a list, such as ["N1"]' if key.endswith(".roads") and problem["loc"] else None
        raise InputError(f"Setting {key}: {cause or problem['msg'].removeprefix('Value error, ')}.") from None


def _resolved(text: str) -> str:
    """Fill in a text's variables, by the rules of a feed's headers."""
    return Address("", {"text": text}).resolved().headers["text"]
