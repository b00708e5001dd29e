"""The formats, in the order in which they are tried."""

from storage.formats.agencies.bikeshare import BIKESHARE
from storage.formats.agencies.datex2 import DATEX2
from storage.formats.agencies.korea import KOREA
from storage.formats.agencies.noaa import NOAA
from storage.formats.agencies.npmrds import NPMRDS
from storage.formats.agencies.omx_demand import OMX
from storage.formats.agencies.pems import PEMS
from storage.formats.agencies.tdcs import TDCS
from storage.formats.agencies.webtris import WEBTRIS

FORMATS = {each.name: each for each in (OMX, TDCS, PEMS, NPMRDS, DATEX2, WEBTRIS, KOREA, NOAA, BIKESHARE)}
