"""The formats, in the order in which they are tried."""

from storage.formats.agencies.format import Format
from storage.formats.agencies.npmrds import NPMRDS
from storage.formats.agencies.pems import PEMS
from storage.formats.agencies.tdcs import TDCS

_IN_ORDER: list[Format] = [
    TDCS,
    PEMS,
    NPMRDS,
]
FORMATS = {each.name: each for each in _IN_ORDER}
