import s3fs
import xarray

from tests.s3_server import s3_bucket, s3_variables  # noqa: F401 (fixtures)
from tests.support.commands import call
from tests.support.stores import IDS, LOOPS, distinct_speed, reading_cells, stored_cells
from tests.support.tables import readings, times, write_folder

FORECAST = "SELECT * FROM speed_forecasts ORDER BY detector_id, target_time"
MATCHES = "SELECT * FROM matches ORDER BY section_id, rank"


def test_s3_gives_the_same_readings_and_forecast_as_disk(new_roadcast, s3_bucket, tmp_path):  # noqa: F811
    early = readings(IDS, times("2024-04-29", "2024-05-02"), speed_kmh=distinct_speed)
    late = readings(IDS, times("2024-05-06", "2024-05-08 16:00"), speed_kmh=distinct_speed)
    write_folder(tmp_path, detectors=LOOPS, readings=late)
    write_folder(tmp_path / "backfill", readings=early)
    s3 = s3fs.S3FileSystem(use_listings_cache=False)
    s3.put(f"{tmp_path}/", f"{s3_bucket}/input", recursive=True)
    on_disk, on_s3 = new_roadcast(), new_roadcast()
    on_s3.configure(f'store_url = "{s3_bucket}/history"')

    for roadcast, source in ((on_disk, tmp_path), (on_s3, f"{s3_bucket}/input")):
        roadcast.ok("init", source, "--timezone", "UTC")
        roadcast.ok("ingest", f"{source}/readings.csv")
        roadcast.ok("ingest", f"{source}/backfill")
        assert stored_cells(roadcast) == reading_cells(early + late)
    on_disk.ok("cycle", "--method", "mknn")
    # The shared workers do not have this server's address, so the command starts a worker of its own.
    own_cluster = ["--home", on_s3.home, "--database-url", on_s3.database_url, "--workers", 1]
    result = call(*own_cluster, "cycle", "--method", "mknn")

    assert result.status == 0, result.err
    assert len(on_disk.sql(FORECAST)) == len(IDS) * 72
    assert on_s3.sql(FORECAST) == on_disk.sql(FORECAST)
    assert on_s3.sql(MATCHES) == on_disk.sql(MATCHES) != []
    assert not (on_s3.home / "zarr").exists()
    groups = on_s3.column("SELECT zarr_group FROM sections")
    assert {key.split("/")[2] for key in s3.find(f"{s3_bucket}/history")} == {"zarr.json", *groups}
    assert xarray.open_zarr(f"{s3_bucket}/history/{groups[0]}").speed_kmh.count() == len(early + late) / 2


def test_a_missing_prefix_is_named(roadcast, s3_bucket):  # noqa: F811
    assert f"{s3_bucket}/absent: no such file" in roadcast.refused("ingest", f"{s3_bucket}/absent")
