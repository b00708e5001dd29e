"""The Korea Expressway Corporation's tables: toll gates, O-D, section speeds and the list of sections."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.korea.conzones import LENGTH, SECTION, parse_sections, sections_as_probes
from storage.formats.agencies.korea.fields import (
    CLASSES,
    DATE,
    GATE,
    HOUR,
    TOTAL,
    by_day,
    gate_code,
    read_counts,
    row_hash,
    time_fields,
)
from storage.formats.agencies.korea.toll_trips import DESTINATION, ORIGIN, has_pairs, read_toll_trips
from storage.formats.agencies.positional_table import PositionalTable, below_header, field, sniff_table
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_WAY = ("입출구구분코드", "inorout", "입출구명")
_SPEED, _FLOW, _LANES = ("평균속도", "통행속도"), "교통량", "차로유형구분코드"
_BY_DETECTOR, _TRAVEL_TIME = "vdsid", "통행시간"
_GENERAL_LANES = 1
_HOURLY = [DATE[0], HOUR[0], GATE[0], _WAY[0]]
_HEADERLESS = {
    r"\d\d?\|\d{1,3}\|[01]": _HOURLY,
    r"\d\d?\|\d{1,3}\|[01]\|\d": [*_HOURLY, ""],
    r"\d\d?\|\d{1,3}\|[01]\|\d\|\d\d?\|\d": [*_HOURLY, "", "", ""],
    r"\d\d?\|\d{1,3}\|\d{2,3}": [DATE[0], HOUR[0], ORIGIN[0], DESTINATION[0]],
    r"\d{1,3}\|[01]\|\d\|\d\d?\|\d": [DATE[0], GATE[0], _WAY[0], "", "", ""],
}
"""The headings of files that have none, by the pattern of the fields between the date and the counts."""


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    grid = sniff_table(sample)
    if not (headings := grid.headings(_is_header) or _implied_headings(grid)):
        return None
    if _BY_DETECTOR in headings:
        return "readings"
    if set(DATE).isdisjoint(headings):
        return "detectors"
    return "demand" if _is_demand(headings) else "readings"


def _is_demand(headings: list[str]) -> bool:
    return set(headings).isdisjoint({SECTION, *_WAY}) and has_pairs(headings)


def _is_header(names: set[str]) -> bool:
    if _BY_DETECTOR in names and not names.isdisjoint({SECTION, *_SPEED, _FLOW}):
        return True
    if names.isdisjoint(DATE):
        return {SECTION, LENGTH} <= names
    by_section = SECTION in names and not names.isdisjoint({*_SPEED, _FLOW})
    return by_section or not names.isdisjoint({*GATE, *ORIGIN})


def _implied_headings(grid: PositionalTable) -> list[str] | None:
    """Infer a headerless file's headings.

    A gate's row has known codes, and six classes that add up to the last field.
    """
    for row in grid.top[:5]:
        counts = [re.sub(r"[,.'\s]", "", each) for each in row[-7:]]
        if len(row) < 11 or not re.fullmatch(
            r"(19|20)\d{6}|\d{1,4}[-./]\d\d?[-./]\d{1,4}( 00:00:00)?", row[0]
        ):
            continue
        if all(re.fullmatch("[0-9]{1,9}", each) for each in counts) and sum(map(int, counts[:6])) == int(
            counts[6]
        ):
            for codes, headings in _HEADERLESS.items():
                if re.fullmatch(codes, "|".join(row[1:-7])):
                    return [*headings, *CLASSES, TOTAL[0]]
    return None


def _read_table(
    sample: FileSample, options: ReadOptions, report: ReadReport
) -> tuple[list[str], Iterator[pl.DataFrame]]:
    grid = sniff_table(sample)
    own = grid.headings(_is_header)
    headings = own or _implied_headings(grid) or []
    batches = grid.dated_rows(sample.file, grid.in_code_page(options, "cp949"), report, headings, *DATE)
    return headings, below_header(batches, headings, *DATE, SECTION) if own else batches


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    headings, batches = _read_table(sample, options, report)
    names = set(headings)
    _refuse_other_products(file, headings)
    if names.isdisjoint(DATE):
        if (
            table := sections_as_probes((parse_sections(rows, headings) for rows in batches), report)
        ) is not None:
            yield table
    elif SECTION in names:
        parts = (_section_rows(rows, headings, report) for rows in batches)
        yield from (rows.drop("minute") for rows in by_day(file, parts, headings, options))
    elif _is_demand(headings):
        yield from read_toll_trips(file, headings, batches, options, report)
    elif names.isdisjoint(_WAY):
        raise InputError(
            f"{file.name}, header: no column {_WAY[0]} (entry or exit), nor both {ORIGIN[0]} and "
            f"{DESTINATION[0]} (origin and destination). Download it again."
        )
    elif names.isdisjoint(TOTAL) and not names.issuperset(CLASSES):
        raise InputError(f"{file.name}, header: no column 총교통량, the total count. Download it again.")
    else:
        report.note(f"The code {options.entry_code} was taken to mark an entry; --entry-code changes that.")
        parts = (_gate_rows(rows, headings, options, report) for rows in batches)
        yield from (_sum_payment_types(rows, report) for rows in by_day(file, parts, headings, options))


def _refuse_other_products(file: InputFile, headings: list[str]) -> None:
    """Refuse tables that look like supported ones.

    Raw VDS readings repeat their section's length, in kilometres, and would pass for the list of sections.
    """
    if _BY_DETECTOR in headings:
        raise InputError(
            f"{file.name}, header: tables by VDS_ID are not read. Download those by section (콘존)."
        )
    if _is_demand(headings) and _TRAVEL_TIME in headings:
        raise InputError(
            f"{file.name}, header: travel times between toll gates ({_TRAVEL_TIME}) are not read. "
            "Download the speeds by section, or the counts between gates."
        )


def _gate_rows(
    rows: pl.DataFrame, headings: list[str], options: ReadOptions, report: ReadReport
) -> pl.DataFrame:
    # An English header has a second line, which names the classes.
    rows = rows.filter(field(headings, *DATE).is_not_null() | field(headings, *GATE).is_not_null())
    if set(TOTAL) & set(headings):
        count = read_counts(rows, field(headings, *TOTAL), report)
    else:
        classes = pl.DataFrame({name: read_counts(rows, field(headings, name), report) for name in CLASSES})
        count = classes.sum_horizontal(ignore_nulls=False)
    way = field(headings, *_WAY)
    ways = {code: code == options.entry_code for code in "01"} | {"입구": True, "출구": False}
    rows = rows.select(
        "row",
        **time_fields(headings),
        detector_id=gate_code(field(headings, *GATE)),
        way=way,
        enters=way.str.strip_suffix(".0").replace_strict(ways, default=None, return_dtype=pl.Boolean),
        count=count,
        whole=row_hash(),
    )
    unknown = rows.filter(pl.col("enters").is_null()).select("row", "way")
    report.reject_uncounted("neither entry nor exit", unknown, "The code is 0 or 1.")
    return rows.drop("way")


def _sum_payment_types(rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Add up each gate's counts over the ways of paying.

    A sum that lacks a part is missing, and a negative part spoils it.
    """
    distinct = rows.unique("whole", keep="first", maintain_order=True)
    if rows.filter(pl.col("count") > 0).height > distinct.filter(pl.col("count") > 0).height:
        report.note("Rows that repeat another in every field were counted once.")

    def total(counts: pl.Expr) -> pl.Expr:
        complete = (counts.len() > 0) & (counts.null_count() == 0) & (pl.col("enters").null_count() == 0)
        return pl.when(counts.min() < 0).then(counts.min()).when(complete).then(counts.sum())

    count, enters = pl.col("count"), pl.col("enters")
    return distinct.group_by("time", "detector_id", maintain_order=True).agg(
        pl.col("row", "step_min").first(),
        inflow=total(count.filter(enters)),
        outflow=total(count.filter(~enters)),
    )


def _section_rows(rows: pl.DataFrame, headings: list[str], report: ReadReport) -> pl.DataFrame:
    if _LANES in headings:
        general = rows.filter(field(headings, _LANES).cast(pl.Float64, strict=False) == _GENERAL_LANES)
        if general.height < rows.height:
            report.note(f"Only the general lanes ({_LANES} {_GENERAL_LANES}) were read.")
        rows = general
    measures: dict[str, pl.Expr] = {}
    if set(_SPEED) & set(headings):
        measures["speed_kmh"] = field(headings, *_SPEED)
    if _FLOW in headings:
        measures["flow"] = pl.lit(read_counts(rows, field(headings, _FLOW), report).replace(-1, None))
    return rows.select("row", **time_fields(headings), detector_id=field(headings, SECTION), **measures)


def _network(files: Sequence[InputFile], options: ReadOptions, report: ReadReport) -> pl.DataFrame | None:
    samples = (FileSample(file, options) for file in files)
    lists = [sample for sample in samples if _recognise(sample, True) == "detectors"]
    tables = (_read_table(sample, options, report) for sample in lists)
    return sections_as_probes(
        (parse_sections(rows, headings) for headings, batches in tables for rows in batches), report
    )


KOREA = AgencyFormat(
    "korea", "Korea Expressway data", _recognise, _read, _network, timezone="Asia/Seoul", country="KR"
)
