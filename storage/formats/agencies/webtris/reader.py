"""WebTRIS, of National Highways in England: fifteen-minute reports for each site."""

from collections.abc import Iterator, Sequence

import polars as pl

from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.positional_table import (
    PositionalTable,
    below_header,
    field,
    sniff_table,
    strip_thousands,
)
from storage.formats.agencies.webtris import api
from storage.formats.agencies.webtris.downloads import (
    STEP_MIN,
    Download,
    download_headings,
    names_its_site,
    quarter_hour_start,
)
from storage.formats.agencies.webtris.sites import Site, sites_as_detectors
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    if _is_json(sample):
        text = "".join(sample.lines)
        if '"Time Period Ending"' in text or ('"row_count"' in text and '"Rows"' in text):
            return "readings"
        return "detectors" if '"Longitude"' in text and (named or "GPS Ref" in text) else None
    grid = sniff_table(sample)
    return "readings" if _api_headings(grid) or download_headings(grid, named) else None


def lacks_site(sample: FileSample) -> bool:
    """Tell whether a file of WebTRIS leaves it to `--detector` to name its site."""
    if _is_json(sample):
        return False
    grid = sniff_table(sample)
    return not _api_headings(grid) and not names_its_site(grid)


def _is_json(sample: FileSample) -> bool:
    return bool(sample.lines) and sample.lines[0].lstrip().startswith(("{", "["))


def _api_headings(grid: PositionalTable) -> list[str] | None:
    return grid.headings(lambda names: names >= set(api.HEADINGS))


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    if not _is_json(sample):
        grid = sniff_table(sample)
        if headings := _api_headings(grid):
            batches = below_header(
                grid.dated_rows(file, options, report, headings, "reportdate"), headings, "reportdate"
            )
            yield from (_api_readings(rows, headings) for rows in batches)
        else:
            yield from Download(file, options, report, grid).readings()
    elif _recognise(sample, True) == "readings":
        yield from (_api_readings(rows, api.HEADINGS) for rows in api.report_rows(file))
    elif (table := sites_as_detectors(api.listed_sites(file), report)) is not None:
        yield table


def _api_readings(rows: pl.DataFrame, headings: list[str]) -> pl.DataFrame:
    site, date, clock, speed, flow = (field(headings, name) for name in api.HEADINGS)
    return rows.select(
        "row",
        time=quarter_hour_start(date, clock),
        detector_id=site,
        speed_mph=speed,
        flow=strip_thousands(flow),
        step_min=STEP_MIN,
    )


def _network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors from the downloads' own sites and from any list of sites.

    Of a list, the sites that have reports among `files` are taken, or else all that are active.
    """
    own: list[Site] = []
    listed: list[Site] = []
    reported = {options.detector} - {None}
    for file in files:
        sample = FileSample(file, options)
        if _recognise(sample, True) == "detectors":
            listed += api.listed_sites(file)
        elif _is_json(sample) or _api_headings(sniff_table(sample)):
            reported.update(*(rows["detector_id"].unique() for rows in _read(sample, options, ReadReport())))
        else:
            download = Download(file, options, ReadReport(), sniff_table(sample))
            for _ in download.with_sites():
                pass
            own += download.sites
    if (own or reported) and not options.selects_subnetwork:
        listed = [site for site in listed if site.detector_id in reported]
    wanted = [site for site in listed if site.is_active or site.detector_id in reported]
    if inactive := len(listed) - len(wanted):
        report.note(f"{inactive:,} inactive sites without a report here were left out.")
    return sites_as_detectors([*wanted, *own], report)


WEBTRIS = AgencyFormat(
    "webtris", "WebTRIS", _recognise, _read, _network, timezone="Europe/London", country="GB-ENG"
)
