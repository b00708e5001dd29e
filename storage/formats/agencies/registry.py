"""The formats, in the order in which they are tried."""

from storage.formats.agencies.bikeshare import BIKESHARE
from storage.formats.agencies.datex2.reader import DATEX2
from storage.formats.agencies.korea.reader import KOREA
from storage.formats.agencies.mndot.reader import MNDOT
from storage.formats.agencies.noaa.reader import NOAA
from storage.formats.agencies.npmrds.reader import INRIX, NPMRDS
from storage.formats.agencies.omx_trips import OMX
from storage.formats.agencies.pems.reader import PEMS
from storage.formats.agencies.taiwan.reader import TDCS
from storage.formats.agencies.webtris.reader import WEBTRIS
from storage.formats.agencies.wzdx import WZDX

FORMATS = {
    each.name: each
    for each in (OMX, WZDX, MNDOT, TDCS, PEMS, NPMRDS, INRIX, DATEX2, WEBTRIS, KOREA, NOAA, BIKESHARE)
}
