"""The formats, in the order in which they are tried."""

from storage.formats.agencies.format import Format

_IN_ORDER: list[Format] = []
FORMATS = {each.name: each for each in _IN_ORDER}
