"""NOAA's weather: Local Climatological Data (LCD) by the hour, and GHCN-Daily by the day.

Amounts of rain and snow come in three units, and no file names its unit, so the unit is inferred.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from sections.clock import FIRST_YEAR
from sections.errors import InputError
from sections.wording import printable
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.positional_table import below_header, field, sniff_table
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parsing.times import TimeReader, parse_dates, require_zone
from storage.formats.parsing.values import parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName

_HOUR_S = 3600
_MAX_ROWS = 2_000_000
_HOURLY = ("hourlyprecipitation", "hourlyprecip")
_ROUTINE = ["FM-15", "FM15", "SAO", "SY-MT", "SY-SA", "AUTO"]
_BY_ELEMENT = ["station", "date", "element", "value", "", "quality", "", "hour"]
_BY_ELEMENT_ROW = re.compile(r"[A-Z]{2}[0-9A-Z]{9}\|\d{8}\|[A-Z][0-9A-Z]{3}\|-?\d+(\|.*)?")
_MM_PER_RAIN_UNIT = {"in": 25.4, "mm": 1.0, "tenths": 0.1}
_MM_PER_SNOW_UNIT = {"in": 25.4, "mm": 1.0, "tenths": 1.0}
_WORDS = {"in": "inches", "mm": "millimetres", "tenths": "tenths of a millimetre"}
_ENOUGH_WET_VALUES = 10
_NOON, _MIDNIGHT = 1200, 2400
"""Observation hours, as GHCN writes them."""
_NO_VALUE = r"^(?:M|\*|-?9{4,}(?:[.,][09]+)?|-?999[.,]9+|-?99[.,]99|-?INF(?:INITY)?)$"


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    grid = sniff_table(sample)
    if grid.headings(
        lambda names: _is_header(names) and (named or not names.isdisjoint({"station", *_HOURLY}))
    ):
        return "weather"
    return "weather" if grid.top and _BY_ELEMENT_ROW.fullmatch("|".join(grid.top[-1][:4])) else None


def _is_header(names: set[str]) -> bool:
    is_plain = not names.isdisjoint({"weather", "precipitationmm"})
    return "date" in names and not names.isdisjoint({"prcp", *_HOURLY}) and not is_plain


def _read(sample: FileSample, options: ReadOptions, report: ReadReport) -> Iterator[pl.DataFrame]:
    file = sample.file
    grid = sniff_table(sample)
    headings = grid.headings(_is_header)
    batches = grid.dated_rows(file, options, report, headings or _BY_ELEMENT, "date")
    if headings is None:
        parts, implied = (_select_element_fields(rows) for rows in batches), "tenths"
    else:
        pick = _select_daily_fields if "prcp" in headings else _select_routine_reports
        parts, implied = (pick(rows, headings) for rows in below_header(batches, headings, "date")), None
    if (rows := _collect_rows(file, parts, options, report)) is None:
        return
    if (stations := rows["station"].n_unique()) > 1:
        report.note(
            f"{stations} stations were averaged. Pass --detector with a station's id to take only one."
        )
    if "altimeter" in rows.columns:
        yield _hourly_weather(file, rows, options, report)
    else:
        yield _daily_weather(rows, _choose_unit(file.name, rows["rain"], implied, options, report), report)


def _collect_rows(
    file: InputFile, parts: Iterator[pl.DataFrame], options: ReadOptions, report: ReadReport
) -> pl.DataFrame | None:
    """Collect the few columns that matter from all batches, since the unit can be inferred only from all the rows."""
    kept, count = [], 0
    for rows in parts:
        kept.append(rows)
        if (count := count + rows.height) > _MAX_ROWS:
            raise InputError(f"{file.name}: over {_MAX_ROWS:,} reports. Download fewer stations or years.")
    if not count:
        return None
    rows = pl.concat(kept)
    chosen = rows.filter(pl.col("station") == (options.detector or ""))
    if options.detector and chosen.is_empty():
        report.warn(
            f'--detector has no effect: no station is named "{printable(options.detector)}". '
            "Spell it as in the column STATION."
        )
    return chosen if chosen.height else rows


def _untrimmed(headings: list[str], *names: str) -> pl.Expr:
    return pl.col(str(next(index for index, name in enumerate(headings) if name in names)))


def _select_daily_fields(rows: pl.DataFrame, headings: list[str]) -> pl.DataFrame:
    def failed(element: str) -> pl.Expr:
        """The attributes are flags of measurement, quality and source, and then the observation hour."""
        return field(headings, f"{element}attributes").str.contains(r"^[^,]*,\s*[A-Z]").fill_null(False)

    return rows.select(
        "row",
        station=field(headings, "station"),
        date=field(headings, "date"),
        rain=_untrimmed(headings, "prcp"),
        snow=field(headings, "snow"),
        rain_failed=failed("prcp"),
        snow_failed=failed("snow"),
        hour=pl.coalesce(
            field(headings, f"{element}attributes").str.extract(r"^(?:[^,]*,){3}\s*([0-9]+)$")
            for element in ("prcp", "snow")
        ),
    )


def _select_element_fields(rows: pl.DataFrame) -> pl.DataFrame:
    """Select the fields of the archive's layout, which has a row for each element."""
    station, date, element, value, quality, hour = (
        field(_BY_ELEMENT, name) for name in filter(None, _BY_ELEMENT)
    )
    return rows.filter(element.is_in(["PRCP", "SNOW"])).select(
        "row",
        station=station,
        date=date,
        rain=pl.when(element == "PRCP").then(value),
        snow=pl.when(element == "SNOW").then(value),
        rain_failed=quality.is_not_null(),
        snow_failed=quality.is_not_null(),
        hour=hour,
    )


def _on_days_of_fall(rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Date each amount by the day that holds most of its 24 hours, which end at the station's observation hour.

    A row without an hour takes that of its station's previous day, or else the next.
    """
    stated = pl.col("hour").cast(pl.Float64, strict=False)
    hour = pl.when(stated.is_between(1, _MIDNIGHT)).then(stated).forward_fill().backward_fill()
    rows = rows.with_columns(day=parse_dates(rows["date"])).with_columns(
        hour=hour.over("station", order_by="day")
    )
    if rows.select(
        (pl.col("hour").is_null() & pl.col("station").str.contains("^US[C1][0-9A-Z]{8}$")).any()
    ).item():
        report.warn(
            "Volunteers' stations are mostly read in the morning, so their rain may be dated a day late. "
            "The file has no observation hour for some: download it with data flags (PRCP_ATTRIBUTES)."
        )
    if rows["hour"].is_between(_NOON, _MIDNIGHT - 100, closed="left").any():
        report.note("Amounts that were read in the afternoon or evening kept their date.")
    is_morning = (pl.col("hour") < _NOON).fill_null(False)
    day = pl.when(is_morning).then(pl.col("day") - pl.duration(days=1)).otherwise("day")
    if mornings := rows.filter(is_morning).height:
        report.note(f"{mornings:,} amounts that were read in the morning were moved to the day before.")
    if 0 < mornings < rows.height and rows["station"].n_unique() > 1:
        # Some stations alone must not replace the average of all that the previous download gave for that day.
        is_before = (day < pl.col("day").min()).fill_null(False)
        if rows.select(is_before.any()).item():
            report.note("The day before the file's first was left out, since only some stations cover it.")
            rows = rows.filter(~is_before)
    return rows.with_columns(date=day.cast(pl.String).fill_null(pl.col("date")))


def _daily_weather(rows: pl.DataFrame, unit: str, report: ReadReport) -> pl.DataFrame:
    rows = _on_days_of_fall(rows, report)
    is_old = (rows["date"].str.extract(r"^(1[789]\d\d)(?:-|\d{4}$)").cast(pl.Int32) < FIRST_YEAR).fill_null(
        False
    )
    if is_old.any() and not is_old.all():  # a station's file holds its whole record
        report.note(f"The days before {FIRST_YEAR} were passed over.")
        rows = rows.filter(~is_old)
    for name, factors in (("rain", _MM_PER_RAIN_UNIT), ("snow", _MM_PER_SNOW_UNIT)):
        failed = pl.col(f"{name}_failed") & pl.col(name).is_not_null()
        report.drop_values("failed NOAA's quality check", rows.filter(failed).select("row", name))
        rows = rows.with_columns(
            pl.when(~failed).then(_parse_amounts(rows[name]) * factors[unit]).alias(name)
        )
    return rows.group_by("date", maintain_order=True).agg(
        pl.col("row").first(), precipitation_mm=pl.col("rain").mean(), snow_mm=pl.col("snow").mean()
    )


def _select_routine_reports(rows: pl.DataFrame, headings: list[str]) -> pl.DataFrame:
    """Select the routine reports.

    A special report holds the rain since the last routine one, which the next holds again.
    """
    kind = field(headings, "reporttype", "reporttpye")  # as NOAA spelled it until 2019
    return rows.filter(kind.str.to_uppercase().is_in(_ROUTINE) | kind.is_null()).select(
        "row",
        station=field(headings, "station"),
        time=field(headings, "date"),
        rain=_untrimmed(headings, *_HOURLY),
        snows=field(headings, "hourlypresentweathertype", "hourlyprsentweathertype").str.contains(
            r"(?:^|[\s|+-]|SH|TS|RA|DZ)(?:SN|SG|PL)"  # not BLSN or DRSN, which the wind lifts from the ground
        ),
        altimeter=field(headings, "hourlyaltimetersetting"),
        metar=field(headings, "rem").str.extract(r"\b([0-9]{6})Z\b"),
    )


def _hourly_weather(
    file: InputFile, rows: pl.DataFrame, options: ReadOptions, report: ReadReport
) -> pl.DataFrame:
    # Pressure is near 30 in inches of mercury, and near 1000 in hectopascals.
    pressure = parse_numbers(rows["altimeter"], None).drop_nans().median()
    implied = ("in" if pressure < 100 else "mm") if isinstance(pressure, float) else None
    unit = _choose_unit(file.name, rows["rain"], implied, options, report)
    if rows["rain"].str.contains(r"[0-9]s").any():
        report.note("Amounts that NOAA marks as suspect (s) were kept.")
    report.note("Only routine reports were read, each as the hour in which it was made, in standard time.")
    rows = _with_wall_times(
        file, rows.with_columns(rain=_parse_amounts(rows["rain"]) * _MM_PER_RAIN_UNIT[unit]), report
    )
    if rows.is_empty():
        report.require_usable_rows(file.name)
    rows = pl.concat(_to_utc(file, its, options) for its in rows.partition_by("station"))
    # Reports within an hour hold the rain so far, so the last one stands.
    by_station = (
        rows.sort("time_s", maintain_order=True)
        .group_by("station", start_s=(pl.col("time_s") - 1) // _HOUR_S * _HOUR_S, maintain_order=True)
        .agg(pl.col("row").last(), pl.col("rain").drop_nulls().last(), pl.col("snows").any())
    )
    return (
        by_station.group_by("start_s", maintain_order=True)
        .agg(pl.col("row").first(), pl.col("rain").mean(), (pl.col("snows") & (pl.col("rain") > 0)).any())
        .select(
            "row",
            time=pl.from_epoch("start_s").dt.replace_time_zone("UTC"),
            precipitation_mm="rain",
            weather=pl.when("snows").then(pl.lit("snow")),
        )
    )


def _with_wall_times(file: InputFile, rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Add `time_s` as the station's clock showed it."""
    time_report = ReadReport()
    read = TimeReader(file.name, "UTC", time_report, series=None).read(rows)
    report.rows += time_report.rows_rejected
    report.rows_rejected += time_report.rows_rejected
    report.rejected |= time_report.rejected
    return read


def _to_utc(file: InputFile, rows: pl.DataFrame, options: ReadOptions) -> pl.DataFrame:
    """Convert one station's times to UTC. Its clock keeps standard time, whose offset the raw reports show if
    present.
    """
    hour, minute = (pl.col("metar").str.slice(start, 2).cast(pl.Int64) for start in (2, 4))
    behind_s = (hour * _HOUR_S + minute * 60 - pl.col("time_s")) % 86_400
    shown = rows.select(behind_s).to_series().drop_nulls()
    usual_s = shown.mode().min()
    # Beyond twelve hours the date would be in doubt.
    if usual_s in range(0, 12 * _HOUR_S, _HOUR_S) and (shown == usual_s).sum() >= 0.9 * len(shown):
        return rows.with_columns(pl.col("time_s") + usual_s)
    zone = ZoneInfo(require_zone(file.name, "DATE", options.timezone))
    day = pl.col("time_s") // 86_400
    offsets_s = {each: _standard_offset_s(zone, each) for each in rows.select(day.unique()).to_series()}
    return rows.with_columns(pl.col("time_s") - day.replace_strict(offsets_s, return_dtype=pl.Int64))


def _standard_offset_s(zone: ZoneInfo, day: int) -> int:
    moment = datetime.fromtimestamp(day * 86_400, UTC).astimezone(zone)
    return int(((moment.utcoffset() or timedelta()) - (moment.dst() or timedelta())).total_seconds())


def _parse_amounts(cells: pl.Series) -> pl.Series:
    """Parse amounts in the file's unit: null where missing, NaN where unreadable.

    A trace is 0, and a suspect value is kept.
    """
    return parse_numbers(_strip_flags(cells).replace("T", "0"), None)


def _choose_unit(
    file_name: str, cells: pl.Series, implied: str | None, options: ReadOptions, report: ReadReport
) -> str:
    """Choose the unit of precipitation, and note it.

    `cells` are untrimmed, and `implied` is what other columns show.
    """
    shown = implied or _unit_from_decimals(cells)
    unit = options.precipitation_unit or shown
    if unit is None:
        if not (_parse_amounts(cells).fill_nan(None) > 0).any():
            return "mm"
        raise InputError(
            f"{file_name}: its precipitation could be in inches, millimetres or tenths of a millimetre. "
            "Pass --precipitation-unit in, mm or tenths."
        )
    doubt = f", as asked, though it looks like {_WORDS[shown]}" if shown and shown != unit else ""
    report.note(f"Precipitation was taken to be in {_WORDS[unit]}{doubt}. A trace counts as 0.")
    return unit


def _strip_flags(cells: pl.Series) -> pl.Series:
    plain = cells.str.strip_chars().str.to_uppercase().str.replace(r"^(T|[0-9.,]+)\s*[SV]$", "${1}")
    return plain.set(plain.str.contains(_NO_VALUE).fill_null(False), None)


def _unit_from_decimals(cells: pl.Series) -> str | None:
    """Infer the unit from how the amounts are written.

    Inches have two decimals, millimetres one, and tenths none and are padded.

    A spreadsheet drops padding and last zeros. Then only many wet values rule out the finer unit.
    """
    spelled = _strip_flags(cells).str.replace(",", ".")
    spelled = spelled.filter(spelled.str.contains(r"^[0-9]*\.?[0-9]+$"))
    decimals = set(spelled.str.extract(r"\.([0-9]+)$").str.len_chars().fill_null(0))
    values = spelled.cast(pl.Float64)
    many = (values > 0).sum() >= _ENOUGH_WET_VALUES
    if decimals == {2}:
        return "in"
    if 2 in decimals:  # the odd hundredth among tenths is a sign of editing, not of inches
        hundredths = (values * 100).round().filter(values > 0) % 10 > 0
        return "in" if 2 * hundredths.sum() >= len(hundredths) else None
    if 1 in decimals and many and not (values % 1 > 0).any():  # tenths that a program wrote as floats, or not
        return None
    if decimals == {1} or (decimals == {0, 1} and many):
        return "mm"
    padded = cells.str.contains("^ +[0-9]+$") & (cells.str.len_chars() >= 5)
    return "tenths" if decimals == {0} and (many or padded.any()) else None


NOAA = AgencyFormat("noaa", "NOAA weather", _recognise, _read)
