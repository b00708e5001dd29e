"""A program written against a release keeps working. surface.txt lists what it may lean on."""

import re
from pathlib import Path

import pytest

from tests.release import sample, surface
from tests.release.frozen import FROZEN_FORMATS, restored
from tests.support.outlook_rows import store_outlook
from tests.support.serving import running_site
from tests.support.tables import readings, times, write_table

PROMISED = set(Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines())


@pytest.fixture(scope="module")
def today(open_roadcast, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    with open_roadcast() as new:
        new.ok("init", sample.write_network(folder / "network"), "--timezone", sample.TIMEZONE)
        rows = sample.all_readings("2024-04-03", "2024-04-04")
        rows += readings(["007"], times("2024-04-04", "2024-04-05", 10, sample.TIMEZONE), speed_kmh=90)
        new.ok("ingest", write_table(folder / "readings.csv", rows))
        new.ok("demand", "ingest", write_table(folder / "trips.csv", sample.TRIP_RECORDS))
        new.ok("demand", "estimate", "--from", "2024-04-03", "--to", "2024-04-03", "--road", "A1")
        written = {*surface.views(new), *surface.zarr_layout(new)}
    with restored(FROZEN_FORMATS[-1], open_roadcast(migrated=False)) as full, running_site(full) as site:
        store_outlook(full, "2024-04-04 00:00+02", {"a1": [100]}, {"town": [4]})
        full.sql("INSERT INTO internal.feeds VALUES ('city', true, now(), now(), NULL, 0, NULL, '')")
        served = {*surface.routes(site), *surface.status_fields(full), *surface.python(full)}
    return {*surface.commands(), *surface.settings(), *surface.chart(), *written, *served}


def test_nothing_that_was_released_has_gone(today):
    gone = sorted(PROMISED - today)
    assert not gone, "Users' programs lean on these. Bring them back:\n" + "\n".join(gone)


def test_nothing_becomes_public_by_accident(today):
    new = sorted(today - PROMISED)
    assert not new, "Make these private, or add them to surface.txt for good:\n" + "\n".join(new)


@pytest.mark.parametrize(
    ("pattern", "pages"),
    [
        (r"command roadcast (?:demand )?([a-z-]+)", "operating demand estimation planning"),
        (r"setting (?:\w+\.)?(\w+)", "operating methods demand estimation"),
        (r"(?:method|format) (\S+)", "methods demand your-data"),
        (r"view (\w+)", "sql"),
        (r"route (?:/api/v1/)?(\S+)", "dashboard"),
        (r"metric roadcast_(\w+)", "unattended"),
        (r"python (?:Store\.)?([A-Za-z]\w+)", "python"),
    ],
)
def test_manual_names_all_of_it(pattern, pages):
    text = "".join((surface.ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in pages.split())
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))
    names = {found[1] for line in PROMISED if (found := re.match(pattern, line))}
    assert names
    assert [name for name in names if not re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", code)] == []
