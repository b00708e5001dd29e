"""Taiwan's Freeway Bureau: speeds between toll gantries every five minutes, with an archive for each day."""

from storage.feeds.feed import DailyHistory, Feed
from storage.formats import ReadOptions

FEED = Feed(
    name="taiwan",
    title="Taiwan's Freeway Bureau",
    host="https://tisvcloud.freeway.gov.tw",
    path="/history/TDCS/M05A/{time:%Y%m%d/%H}/TDCS_M05A_{time:%Y%m%d_%H%M}00.csv",
    every_s=300,
    delay_s=20 * 60,
    stale_min=35,
    # The Bureau asks for more than 40 seconds between requests.
    pace_s=41,
    station_list="/history/motc20/ETag.xml",
    readings_sample="TDCS_M05A_newest.csv",
    history=DailyHistory("/history/TDCS/M05A/M05A_{time:%Y%m%d}.tar.gz"),
    options=ReadOptions(format="tdcs", timezone="Asia/Taipei"),
    country="TW",
    # Its certificate chain lacks a Subject Key Identifier.
    strict_certificates=False,
    known_refusal="The Bureau is known not to answer cloud servers, or addresses outside Taiwan.",
)
