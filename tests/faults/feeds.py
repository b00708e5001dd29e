"""A store with a live feed, and what must hold of it after any fault."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from storage.database.connection import Database
from tests.support import stores
from tests.support.tables import readings, times, write_table

REGIONS = [loop | {"region": loop["global_section"]} for loop in stores.LOOPS]
"""Sections west and east, each in a region of its name."""
_START = datetime(2024, 5, 6, 9, tzinfo=UTC)
_STEP = timedelta(minutes=5)
_HALF_CYCLES = """
    WITH counted AS (
        SELECT issued_at, count(*) FILTER (WHERE status = 'done') AS done, count(*) AS sections
        FROM cycle_sections GROUP BY 1),
    speeds AS (SELECT issued_at, count(*) AS steps FROM speed_forecasts GROUP BY 1),
    travel AS (SELECT DISTINCT issued_at, true AS known FROM travel_time_forecasts)
    SELECT issued_at FROM cycles FULL JOIN counted USING (issued_at) FULL JOIN speeds USING (issued_at)
    FULL JOIN travel USING (issued_at)
    WHERE (done = sections_done AND sections = sections_done + sections_failed
           AND coalesce(steps, 0) = 2 * 72 * done AND (known OR status <> 'complete')) IS NOT TRUE"""


@dataclass(frozen=True)
class _PaceInFile:
    """A clock that the test sets through a file. Its speed shortens the server's pause after a failure."""

    path: Path
    speed = 100

    def now_s(self):
        return float(self.path.read_text())


class Feed:
    """A store that receives readings every five minutes, from the test.

    Every section has two detectors, and forecasts are by persistence, so their values are known.
    """

    def __init__(self, roadcast, start, settings=""):
        self.roadcast, self._start, self.now, self.ids = roadcast, start, _START, stores.IDS
        self.inbox, self.server = roadcast.home / "inbox", None
        self.sent = readings(
            self.ids, times("2024-05-06 08:00", str(self.now)), speed_kmh=stores.distinct_speed
        )
        roadcast.configure(f'method = "persistence"\nlate_s = 0\n{settings}')
        stores.ingest(stores.init(roadcast, detectors=REGIONS), self.sent)

    def start(self, *arguments, **options):
        """Start a command on this store."""
        return self._start(*self.roadcast.flags, *arguments, **options)

    def serve(self, flags=None, patches=None, **options):
        """Start `roadcast serve`, and return it once its first cycle and `daily` are done."""
        self._write_clock()
        fast_timings = {
            "jobs.serve.ServeClock": partial(_PaceInFile, self.roadcast.home / "time"),
            "jobs.serve._POLL_S": 0.05,
            "jobs.runtime.workspace.Database": partial(Database, retry_for_s=0.2),
            "storage.inbox.QUIET_S": -1,
        }
        command = [*(flags or self.roadcast.flags), "serve", "--port", 0]
        self.server = self._start(*command, patches=fast_timings | (patches or {}), **options)
        self.server.wait_for_output("INFO daily: ")
        return self.server

    def send(self):
        """Put the next five minutes' readings in the inbox."""
        rows = readings(self.ids, [self.now], speed_kmh=stores.distinct_speed)
        write_table(self.inbox / "next.tmp", rows).rename(self.inbox / f"{self.now:%H%M}.csv")
        self.sent += rows
        self.now += _STEP

    def tick(self):
        """Send the next readings, and move the server's clock to the next mark."""
        self.send()
        self._write_clock()

    def cycle(self, **options):
        """Start a cycle as a CronJob does, with the inbox."""
        options["patches"] = {"storage.inbox.QUIET_S": -1} | options.get("patches", {})
        return self.start("cycle", "--at", self.now, "--inbox", self.inbox, **options)

    def sections(self, column):
        """Return a column of `cycle_sections` for the present cycle, by section."""
        query = f"SELECT section_id, {column} FROM cycle_sections WHERE issued_at = %s"
        return dict(self.roadcast.sql(query, self.now))

    def wait_for_cycle(self):
        """Wait until the server has published the present mark, and return the cycle's status."""
        return self.server.wait_for_output(f"Cycle of {self.now:%Y-%m-%d %H:%M}: (complete|partial)")[1]

    def assert_no_half_cycle(self):
        """Check that every stored cycle has all its sections, speeds and travel times."""
        assert self.roadcast.sql(_HALF_CYCLES) == []

    def assert_recovers(self):
        """Check that the next cycle is complete and from the newest readings, and nothing is lost or half done."""
        if self.server is None:
            self.send()
            self.roadcast.ok("cycle", "--at", self.now, "--inbox", self.inbox)
        else:
            self.tick()
            self.wait_for_cycle()
        assert set(self.sections("error").values()) == {None}
        newest = {name: stores.distinct_speed(name, self.now - _STEP) for name in self.ids}
        query = "SELECT DISTINCT detector_id, speed_kmh FROM latest_speed_forecasts"
        assert dict(self.roadcast.sql(query)) == newest
        assert stores.stored_cells(self.roadcast) == stores.reading_cells(self.sent)
        assert stores.cells_in_sql(self.roadcast) == stores.reading_cells(self.sent)
        assert not (self.inbox / "_rejected").exists()
        self.assert_no_half_cycle()

    def _write_clock(self):
        draft = self.roadcast.home / "time.tmp"
        draft.write_text(str(self.now.timestamp()))
        draft.replace(draft.with_suffix(""))
