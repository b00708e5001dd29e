"""NDW, the Dutch national road data portal: DATEX II version 3 every minute, with no history."""

from storage.feeds.feed import Feed
from storage.formats import ReadOptions

FEED = Feed(
    name="ndw",
    title="NDW",
    host="https://opendata.ndw.nu",
    path="/snelheden_en_intensiteiten_meetgegevens.xml.gz",
    # A little faster than the file is replaced, so that none is missed whenever it is written.
    every_s=50,
    station_list="/snelheden_en_intensiteiten_configuratie_meetlocaties.xml.gz",
    events_path="/actueel_beeld.xml.gz",
    options=ReadOptions(format="datex2", timezone="Europe/Amsterdam"),
    country="NL",
    credit="NDW, Nationaal Dataportaal Wegverkeer (CC0)",
)
