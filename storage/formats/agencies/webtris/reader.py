"""WebTRIS, of National Highways in England: fifteen-minute reports for each site."""

from collections.abc import Iterator, Sequence

import polars as pl

from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.positional_table import Grid, below_header, field, grid_of, ungrouped
from storage.formats.agencies.webtris import api
from storage.formats.agencies.webtris.downloads import STEP_MIN, Download, headings_of, quarter_of
from storage.formats.agencies.webtris.sites import Site, detectors
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.tables.columns import TableName


def _recognise(sample: Sample, named: bool) -> TableName | None:
    if _is_json(sample):
        text = "".join(sample.lines)
        if '"Time Period Ending"' in text or ('"row_count"' in text and '"Rows"' in text):
            return "readings"
        return "detectors" if '"Longitude"' in text and (named or "GPS Ref" in text) else None
    grid = grid_of(sample)
    return "readings" if _api_headings(grid) or headings_of(grid, named) else None


def _is_json(sample: Sample) -> bool:
    return bool(sample.lines) and sample.lines[0].lstrip().startswith(("{", "["))


def _api_headings(grid: Grid) -> list[str] | None:
    return grid.headings(lambda names: names >= set(api.HEADINGS))


def _read(sample: Sample, options: ReadOptions, report: Report) -> Iterator[pl.DataFrame]:
    file = sample.file
    if not _is_json(sample):
        grid = grid_of(sample)
        if headings := _api_headings(grid):
            batches = below_header(
                grid.dated_rows(file, options, report, headings, "reportdate"), headings, "reportdate"
            )
            yield from (_of_the_api(rows, headings) for rows in batches)
        else:
            yield from Download(file, options, report, grid).readings()
    elif _recognise(sample, True) == "readings":
        yield from (_of_the_api(rows, api.HEADINGS) for rows in api.report_rows(file))
    elif (table := detectors(api.listed_sites(file), report)) is not None:
        yield table


def _of_the_api(rows: pl.DataFrame, headings: list[str]) -> pl.DataFrame:
    site, date, clock, speed, flow = (field(headings, name) for name in api.HEADINGS)
    return rows.select(
        "row",
        time=quarter_of(date, clock),
        detector_id=site,
        speed_mph=speed,
        flow=ungrouped(flow),
        step_min=STEP_MIN,
    )


def _network(files: Sequence[InputFile], options: ReadOptions, report: Report) -> pl.DataFrame | None:
    """The downloads' own sites and, from a list of sites, those with reports here; or else its active ones."""
    own: list[Site] = []
    listed: list[Site] = []
    reported = {options.detector} - {None}
    for file in files:
        sample = Sample(file, options)
        if _recognise(sample, True) == "detectors":
            listed += api.listed_sites(file)
        elif _is_json(sample) or _api_headings(grid_of(sample)):
            reported.update(*(rows["detector_id"].unique() for rows in _read(sample, options, Report())))
        else:
            download = Download(file, options, Report(), grid_of(sample))
            for _ in download.with_sites():
                pass
            own += download.sites
    if (own or reported) and not options.picks_a_part:
        listed = [site for site in listed if site.detector_id in reported]
    wanted = [site for site in listed if site.is_active or site.detector_id in reported]
    if inactive := len(listed) - len(wanted):
        report.note(f"{inactive:,} inactive sites without a report here were left out.")
    return detectors([*wanted, *own], report)


WEBTRIS = Format("webtris", "WebTRIS", _recognise, _read, _network, timezone="Europe/London", country="GB")
