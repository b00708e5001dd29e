import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime

from storage.database.connection import Database, parse_database_url
from storage.database.tables.partitions import SPEED_TABLES, ensure_partitions, partition_days

WAITING = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()"


def test_two_first_cycles_of_a_day_both_find_its_partitions(roadcast):
    issued_at = datetime(2024, 5, 6, tzinfo=UTC)

    def ensure():
        with database.transaction() as connection:
            ensure_partitions(connection, issued_at)
            return partition_days(connection, SPEED_TABLES)

    with (
        closing(Database(parse_database_url(roadcast.database_url))) as database,
        ThreadPoolExecutor(1) as thread,
    ):
        with database.transaction() as first:
            ensure_partitions(first, issued_at)
            second = thread.submit(ensure)
            while not (second.done() or roadcast.sql(WAITING)):
                time.sleep(0.01)
        assert second.result() == [date(2024, 5, 6)]
