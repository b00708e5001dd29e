"""Agencies as their documents describe them, on a clock that the caller moves. Each is a server's `answer`."""

import gzip
import io
import json
import re
import tarfile
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from tests.support.loopback import NOT_FOUND, Response, static_file

TAIPEI, CHICAGO = ZoneInfo("Asia/Taipei"), ZoneInfo("America/Chicago")


def seconds(time):
    return int(datetime.fromisoformat(time).timestamp())


@dataclass
class MovedClock:
    """Stands in for `ServeClock`. While it `drifts`, each look at it takes a second."""

    at_s: float
    drifts: bool = False
    speed: float = float("inf")

    def now_s(self):
        self.at_s += self.drifts
        return self.at_s


@dataclass
class Agency:
    """What all agencies share: outages, and a record of the requests and of the files that were sent."""

    clock: MovedClock
    outages: dict[range, Response] = field(default_factory=dict)
    """What is answered in place of any file, by span of time."""
    asked: list[tuple[float, str]] = field(default_factory=list)
    sent: list[tuple[str, bytes]] = field(default_factory=list)

    def __call__(self, request):
        self.asked.append((self.clock.at_s, request.path))
        for span, response in self.outages.items():
            if int(self.clock.at_s) in span:
                return response
        if (content := self.file(request.path, int(self.clock.at_s))) is None:
            return NOT_FOUND
        response = static_file(request, content)
        if response.status == 200:
            self.sent.append((request.path, content))
        return response


@dataclass
class Taiwan(Agency):
    """M05A files, each out some minutes after its time, and each day's archive from 03:00 on the next."""

    rows_at: object = None
    """Gives the (pair, km/h, vehicles) of the interval that starts at a time."""
    gantry_list: bytes | None = None
    delay_s: int = 12 * 60
    late_s: dict[int, int] = field(default_factory=dict)
    """By a file's time, how much later still it appears."""
    provisional_s: dict[int, int] = field(default_factory=dict)
    """By a file's time, for how long it has half the true speeds."""

    def file(self, path, now_s):
        if path == "/history/motc20/ETag.xml":
            return self.gantry_list
        if found := re.fullmatch(r"/history/TDCS/M05A/(\d{8})/(\d\d)/TDCS_M05A_\1_\2(\d\d)00\.csv", path):
            time_s = seconds(f"{found[1]}T{found[2]}{found[3]}+08")
            age_s = now_s - time_s - self.delay_s - self.late_s.get(time_s, 0)
            return (
                self.csv(time_s, 0.5 if age_s < self.provisional_s.get(time_s, 0) else 1)
                if age_s >= 0
                else None
            )
        if found := re.fullmatch(r"/history/TDCS/M05A/M05A_(\d{8})\.tar\.gz", path):
            start_s = seconds(f"{found[1]}T00+08")
            return self._archive(start_s) if now_s >= start_s + 27 * 3600 else None
        return None

    def csv(self, time_s, scale=1):
        stamp = f"{datetime.fromtimestamp(time_s, TAIPEI):%Y/%m/%d %H:%M}"
        lines = (
            f"{stamp},{pair.replace('-', ',')},{kind},{speed * scale * has:g},{count * has:g}\n"
            for pair, speed, count in self.rows_at(time_s)
            for kind, has in ((31, 1), (5, 0))
        )
        return "".join(lines).encode()

    def _archive(self, start_s):
        with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", format=tarfile.GNU_FORMAT) as archive:
            for time_s in range(start_s, start_s + 86_400, 300):
                time, content = datetime.fromtimestamp(time_s, TAIPEI), self.csv(time_s)
                member = tarfile.TarInfo(f"M05A/{time:%Y%m%d/%H/TDCS_M05A_%Y%m%d_%H%M}00.csv")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
        return gzip.compress(packed.getvalue(), 1, mtime=0)


@dataclass
class Minnesota(Agency):
    """A simulated road of two-lane stations. The live file is written 26 s after its half-minute has ended."""

    stations: tuple[int, ...] = (1, 2, 3)
    incidents: str = ""

    def lane(self, name, start_s):
        """Return a lane's vehicles and mph in a half-minute. The speeds are whole, so no rounding hides a slip."""
        return 4 + (start_s // 30 * 5 + name) % 11, 30 + 2 * ((start_s // 30 * 7 + name * 3) % 19)

    def occupancy_pct(self, name, start_s):
        vehicles, mph = self.lane(name, start_s)
        return vehicles * 120 / mph * 22 / 5280 * 100

    def five_minutes(self, station, start_s):
        """Return a station's vehicles, and its km/h as the mean that keeps their total time on the road."""
        lanes = [
            [self.lane(10 * station + n, at_s) for n in (1, 2)] for at_s in range(start_s, start_s + 300, 30)
        ]
        parts = [(one[0] + other[0], (one[1] + other[1]) / 2) for one, other in lanes]
        vehicles = sum(count for count, _ in parts)
        return vehicles, 1.609344 * vehicles / sum(count / mph for count, mph in parts)

    def file(self, path, now_s):
        if path == "/iris_xml/metro_config.xml.gz":
            return gzip.compress(self.config().encode(), mtime=0)
        if path == "/iris_xml/stat_sample.xml.gz":
            return gzip.compress(self._sample((now_s - 26) // 30 * 30).encode(), mtime=0)
        if path == "/iris_xml/incident.xml.gz":
            return gzip.compress(f"<active_incidents>{self.incidents}</active_incidents>".encode(), mtime=0)
        query = dict(parse_qsl(urlsplit(path).query))
        if urlsplit(path).path in ("/mayfly/counts", "/mayfly/occupancy") and query["district"] == "metro":
            midnight, name = (
                datetime.fromisoformat(query["date"]).replace(tzinfo=CHICAGO),
                int(query["detector"]),
            )
            starts_s = [
                int((midnight + timedelta(seconds=30 * i)).replace(fold=1).timestamp()) for i in range(2880)
            ]
            value = self.occupancy_pct if "occupancy" in path else lambda *at: self.lane(*at)[0]
            return json.dumps(
                [value(name, at_s) if at_s + 30 <= now_s else None for at_s in starts_s]
            ).encode()
        return None

    def config(self):
        nodes = "".join(
            f"<r_node name='rnd_{n}' station_id='S{n}' label='Exit {n}' lon='{-93.3 + n / 100}' lat='45' lanes='2'>"
            f"<detector name='{n}1' lane='1'/><detector name='{n}2' lane='2'/></r_node>"
            for n in self.stations
        )
        return (
            "<?xml version='1.0'?>\n<tms_config time_stamp='Fri Nov 02 20:00:05 CDT 2018'>"
            f"<corridor route='I-94' dir='EB'>{nodes}</corridor></tms_config>"
        )

    def _sample(self, end_s):
        samples = ""
        for station in self.stations:
            names = (10 * station + 1, 10 * station + 2)
            (count, mph), (other_count, other_mph) = (self.lane(name, end_s - 30) for name in names)
            occupancy = sum(self.occupancy_pct(name, end_s - 30) for name in names) / 2
            values = (
                f"flow='{(count + other_count) * 60}' speed='{(mph + other_mph) // 2}' occ='{occupancy:.2f}'"
            )
            samples += f"<sample sensor='S{station}' {values}/>"
        stamp = f"{datetime.fromtimestamp(end_s, CHICAGO):%a %b %d %H:%M:%S %Z %Y}"
        return f"<?xml version='1.0'?>\n<traffic_sample time_stamp='{stamp}' period='30'>{samples}</traffic_sample>"


@dataclass
class Recorded(Agency):
    """Serves recorded replies by path, gzipped where the path says so."""

    replies: dict = field(default_factory=dict)

    def file(self, path, now_s):
        if path not in self.replies:
            return None
        content = self.replies[path].read_bytes()
        return gzip.compress(content, mtime=0) if self.replies[path].suffix == ".xml" else content
