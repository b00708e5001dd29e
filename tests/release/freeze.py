"""Keeps a store of today's format in stores/: `python -m tests.release.freeze`. A kept one is never made again."""

import json
import os
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from storage.version import FORMAT_VERSION
from tests.release import sample
from tests.release.frozen import archive_of
from tests.release.surface import view_columns, view_rows
from tests.support.commands import Roadcast
from tests.support.servers import Databases, dask_cluster, postgres_server
from tests.support.tables import write_table

_SETTINGS = "[training]\nexamples = 10_000\n"
"""For a small model."""


def fill(roadcast: Roadcast) -> None:
    """Files are named from the working folder, since the store records their names."""
    roadcast.configure(_SETTINGS)
    first = sample.write_network(Path("first"), [*sample.DETECTORS, sample.RETIRED])
    roadcast.ok("init", first, "--timezone", sample.TIMEZONE, "--country", "DE")
    impossible = {"time": "2024-03-20 12:00", "detector_id": "old", "speed_kmh": 250}
    roadcast.ok("ingest", write_table(Path("old.csv"), [*sample.RETIRED_READINGS, impossible]))
    roadcast.ok("init", sample.write_network(Path("network")))
    roadcast.ok("ingest", sample.write_history(Path("history")))
    roadcast.ok("cycle", "--at", "2024-04-03 15:00", "--method", "mknn")
    roadcast.ok("demand", "ingest", write_table(Path("od.csv"), sample.od_table()))
    roadcast.ok("demand", "ingest", write_table(Path("trips.csv"), sample.TRIP_RECORDS))
    roadcast.ok("demand", "estimate", "--from", "2024-04-03", "--to", "2024-04-03", "--road", "A1")
    roadcast.ok("daily")
    roadcast.ok("cycle")
    roadcast.ok("demand", "forecast")


def freeze(archive: Path) -> None:
    with (
        TemporaryDirectory() as scratch,
        postgres_server(Path(scratch, "postgres")) as server,
        Databases(server).fresh(migrated=False) as url,
        dask_cluster(1) as cluster,
        patch("sections.learning.training._PERCEPTRONS", 1),
    ):
        os.chdir(scratch)
        roadcast = Roadcast(Path("home"), url, cluster.scheduler_address)
        fill(roadcast)
        roadcast.ok("backup", "backup")
        views = {
            view: {"columns": list(columns), "rows": view_rows(roadcast, view, list(columns))}
            for view, columns in view_columns(roadcast).items()
        }
        if empty := [view for view, held in views.items() if not held["rows"]]:
            sys.exit(f"Nothing is in {', '.join(empty)}. Extend `fill`.")
        with zipfile.ZipFile(archive, "x", zipfile.ZIP_LZMA) as kept:
            kept.writestr("views.json", json.dumps(views))
            kept.writestr("roadcast.toml", _SETTINGS)
            for path in sorted(Path("backup").rglob("*")):
                if path.is_file():
                    kept.write(path)
        os.chdir(archive.parent)


if __name__ == "__main__":
    wanted = archive_of(FORMAT_VERSION)
    if wanted.exists():
        sys.exit(f"{wanted.name} is kept already. Raise the format's version first.")
    freeze(wanted)
