"""The Korea Expressway Corporation's tables: toll gates, section speeds and the list of sections."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import Format, Sample
from storage.formats.agencies.grid import Grid, below_header, field, grid_of, minute_of_day, stamp, ungrouped
from storage.formats.agencies.korea_sections import LENGTH, SECTION, listed, probes
from storage.formats.columns import TableName
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.report import Report
from storage.formats.times import dates
from storage.formats.values import numbers

_DATE, _HOUR, _MINUTE = ("집계일자", "systemdate"), ("집계시", "systemtime"), "집계시분"
_GATE, _WAY = ("영업소코드", "tollgatecode"), ("입출구구분코드", "inorout", "입출구명")
_TOTAL, _CLASSES = ("총교통량", "totalcount"), [f"{number}종교통량" for number in range(1, 7)]
_SPEED, _FLOW, _LANES = ("평균속도", "통행속도"), "교통량", "차로유형구분코드"
_GENERAL_LANES = 1
_HOURLY = [_DATE[0], _HOUR[0], _GATE[0], _WAY[0]]
_HEADERLESS = {
    r"\d\d?\|\d{1,3}\|[01]": _HOURLY,
    r"\d\d?\|\d{1,3}\|[01]\|\d": [*_HOURLY, ""],
    r"\d\d?\|\d{1,3}\|[01]\|\d\|\d\d?\|\d": [*_HOURLY, "", "", ""],
    r"\d{1,3}\|[01]\|\d\|\d\d?\|\d": [_DATE[0], _GATE[0], _WAY[0], "", "", ""],
}
"""By the fields between the date and the counts."""


def _recognise(sample: Sample, named: bool) -> TableName | None:
    grid = grid_of(sample)
    if headings := grid.headings(_is_header):
        return "readings" if set(_DATE) & set(headings) else "detectors"
    return "readings" if _implied_headings(grid) else None


def _is_header(names: set[str]) -> bool:
    if names.isdisjoint(_DATE):
        return {SECTION, LENGTH} <= names
    by_section = SECTION in names and not names.isdisjoint({*_SPEED, _FLOW})
    return by_section or not names.isdisjoint({*_GATE, "출발영업소코드"})


def _implied_headings(grid: Grid) -> list[str] | None:
    """A gate's row is known by its codes, and by six classes that add up to the last field."""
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
                    return [*headings, *_CLASSES, _TOTAL[0]]
    return None


def _table(file: InputFile, options: ReadOptions, report: Report) -> tuple[list[str], Iterator[pl.DataFrame]]:
    grid = grid_of(Sample(file, options))
    own = grid.headings(_is_header)
    headings = own or _implied_headings(grid) or []
    batches = grid.dated_rows(file, grid.in_code_page(options, "cp949"), report, headings, *_DATE)
    return headings, below_header(batches, headings, *_DATE, SECTION) if own else batches


def _read(file: InputFile, options: ReadOptions, report: Report) -> Iterator[pl.DataFrame]:
    headings, batches = _table(file, options, report)
    names = set(headings)
    if names.isdisjoint(_DATE):
        if (table := probes((listed(rows, headings) for rows in batches), report)) is not None:
            yield table
    elif "vdsid" in names:
        raise InputError(f"{file.name}, header: readings by VDS_ID are not read. Download those by section.")
    elif SECTION in names:
        parts = (_section_rows(rows, headings, report) for rows in batches)
        yield from (rows.drop("minute") for rows in _by_day(file, parts, headings, options))
    elif names.isdisjoint(_WAY):
        raise InputError(
            f"{file.name}, header: no column for entry or exit, so these are trips between toll gates (O-D), "
            "which cannot be read yet. Download the traffic by toll gate, or the speeds by section."
        )
    elif names.isdisjoint(_TOTAL) and not names.issuperset(_CLASSES):
        raise InputError(f"{file.name}, header: no column 총교통량, the total count. Download it again.")
    else:
        report.note(f"The code {options.entry_code} was taken to mark an entry; --entry-code changes that.")
        parts = (_gate_rows(rows, headings, options, report) for rows in batches)
        yield from (_summed(rows, report) for rows in _by_day(file, parts, headings, options))


def _when(headings: list[str]) -> dict[str, pl.Expr]:
    date, clock = field(headings, *_DATE).str.strip_suffix(".0"), field(headings, _MINUTE, *_HOUR)
    number = clock.str.extract(r"^([0-9]{1,4})(?:\.0+|시)?$").cast(pl.Int64)
    minute: pl.Expr
    if _MINUTE in headings:
        minute = pl.when(number % 100 < 60).then(number // 100 * 60 + number % 100)
    elif set(_HOUR) & set(headings):
        has_minutes = clock.str.contains("^[0-9]{3,4}$")
        minute = pl.when(has_minutes).then(number // 100 * 60 + number % 100).otherwise(number * 60)
    else:
        minute = pl.lit(0, pl.Int64)
    minute = minute.fill_null(minute_of_day(clock))
    minute = pl.when(minute < 1440).then(minute)
    return {"time": stamp(date, minute, clock), "date": date, "minute": minute}


def _counts(rows: pl.DataFrame, cells: pl.Expr, report: Report) -> pl.Series:
    rows = rows.select("row", count=ungrouped(cells))
    counts = numbers(rows["count"], None)
    report.drop_values("unreadable count", rows.filter(counts.is_nan()), "Write a whole number.")
    return counts.fill_nan(None)


def _gate_rows(rows: pl.DataFrame, headings: list[str], options: ReadOptions, report: Report) -> pl.DataFrame:
    # An English header has a second line, which names the classes.
    rows = rows.filter(field(headings, *_DATE).is_not_null() | field(headings, *_GATE).is_not_null())
    if set(_TOTAL) & set(headings):
        count = _counts(rows, field(headings, *_TOTAL), report)
    else:
        classes = pl.DataFrame({name: _counts(rows, field(headings, name), report) for name in _CLASSES})
        count = classes.sum_horizontal(ignore_nulls=False)
    gate, way = field(headings, *_GATE).str.strip_suffix(".0"), field(headings, *_WAY)
    ways = {code: code == options.entry_code for code in "01"} | {"입구": True, "출구": False}
    rows = rows.select(
        "row",
        **_when(headings),
        # A spreadsheet drops the zeros of 011.
        detector_id=pl.when(gate.str.contains("^[0-9]+$")).then(gate.str.zfill(3)).otherwise(gate),
        way=way,
        enters=way.str.strip_suffix(".0").replace_strict(ways, default=None, return_dtype=pl.Boolean),
        count=count,
        whole=pl.concat_str(pl.exclude("row").str.strip_chars(), separator="|", ignore_nulls=True).hash(),
    )
    unknown = rows.filter(pl.col("enters").is_null()).select("row", "way")
    report.rows += unknown.height
    report.reject("neither entry nor exit", unknown, "The code is 0 or 1.")
    return rows.drop("way")


def _summed(rows: pl.DataFrame, report: Report) -> pl.DataFrame:
    """Over the ways of paying. A sum that lacks a part is missing, and a negative part spoils it."""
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


def _section_rows(rows: pl.DataFrame, headings: list[str], report: Report) -> pl.DataFrame:
    if _LANES in headings:
        general = rows.filter(field(headings, _LANES).cast(pl.Float64, strict=False) == _GENERAL_LANES)
        if general.height < rows.height:
            report.note(f"Only the general lanes ({_LANES} {_GENERAL_LANES}) were read.")
        rows = general
    measures: dict[str, pl.Expr] = {}
    if set(_SPEED) & set(headings):
        measures["speed_kmh"] = field(headings, *_SPEED)
    if _FLOW in headings:
        measures["flow"] = pl.lit(_counts(rows, field(headings, _FLOW), report).replace(-1, None))
    return rows.select("row", **_when(headings), detector_id=field(headings, SECTION), **measures)


def _by_day(
    file: InputFile, parts: Iterator[pl.DataFrame], headings: list[str], options: ReadOptions
) -> Iterator[pl.DataFrame]:
    """Whole days with their step. They wait on disk, as the rows to be summed may lie anywhere in the file."""
    paths: defaultdict[int, list[Path]] = defaultdict(list)
    minutes: set[int] = set()
    with TemporaryDirectory(prefix="roadcast-") as folder:
        for number, rows in enumerate(parts):
            minutes.update(rows["minute"].drop_nulls().unique())
            spellings = rows["date"].unique()
            day = pl.col("date").replace_strict(spellings, dates(spellings).to_physical(), default=None)
            for (key,), part in rows.group_by(day.fill_null(0)) if rows.height else ():
                paths[key].append(Path(folder, f"{key}-{number}"))
                part.drop("date").write_ipc(paths[key][-1], compression="lz4")
        for key in sorted(paths):
            rows = pl.concat(pl.read_ipc(path.read_bytes()) for path in paths[key])
            yield rows.with_columns(step_min=_step_min(file, headings, minutes, options))


def _step_min(file: InputFile, headings: list[str], minutes: set[int], options: ReadOptions) -> float:
    if not {_MINUTE, *_HOUR} & set(headings):
        return 1440
    step_min = next((step for step in (60, 15) if not any(minute % step for minute in minutes)), 5)
    if _MINUTE not in headings and step_min == 60:
        return 60
    if len(minutes) == 1 and step_min > 5 and options.step_min is None:
        raise InputError(f'{file.name}, column "{_MINUTE}": one time does not tell the step. Pass --step.')
    return min(options.step_min or step_min, step_min)


def _network(files: Sequence[InputFile], options: ReadOptions, report: Report) -> pl.DataFrame | None:
    lists = [file for file in files if _recognise(Sample(file, options), True) == "detectors"]
    tables = (_table(file, options, report) for file in lists)
    return probes((listed(rows, headings) for headings, batches in tables for rows in batches), report)


KOREA = Format(
    "korea", "Korea Expressway data", _recognise, _read, _network, timezone="Asia/Seoul", country="KR"
)
