"""Which product of TDCS a file or a day's archive holds, and its rows."""

import io
import re
import tarfile
from collections.abc import Generator
from pathlib import PurePath

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.headerless import (
    FirstRows,
    first_rows,
    first_rows_in_lines,
    read_fields,
    stream_fields,
)
from storage.formats.agencies.rows import keep_agency_rows
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile, is_non_data
from storage.formats.report import ReadReport

GANTRY = r"[0-9]{2}[A-Z][0-9A-Z][0-9]{3}[NSEW]"
MEASURES = {"M04A": "travel_time_s", "M05A": "speed_kmh"}
UNREAD_PRODUCTS = {"M06A": "single trips", "M07A": "trip lengths"}
_COUNT_FIELDS = ["time", "gantry", "direction", "class", "flow"]
PAIR_FIELDS = ["time", "gantry", "to", "class", "value", "flow"]
DEMAND_FIELDS = ["time", "origin", "destination", "class", "cell"]
_CLASSES = ("31", "32", "41", "42", "5")
_LARGEST_MEMBER_BYTES = 16 << 20


def is_demand(file: InputFile, start: FirstRows) -> bool:
    """Tell whether a file is M08A trips.

    Speeds that lost their last field look the same, so the name and all rows must agree.
    """
    row, product = first_row(start), product_in_name(file)
    if not row:
        return PurePath(file.name).name.lower().startswith("tdcs_m08a")
    is_pair = re.fullmatch(GANTRY, row[2]) is not None
    return is_pair and product in (None, "M08A") and not any(any(each[5:]) for each in start.rows)


def _is_archive(sample: FileSample) -> bool:
    """Tell whether the file is a tar archive, as past days are published: M05A_20240501.tar.gz."""
    return sample.start[257:262] == b"ustar"


def first_tdcs_rows(sample: FileSample) -> FirstRows:
    """Find the first data rows of a file or of a day's archive."""
    if _is_archive(sample):
        return first_rows_in_lines(re.split(r"[\0\r\n]+", sample.start.decode("latin-1"))[:-1])
    return first_rows(sample)


def read_rows(
    sample: FileSample, delimiter: str, fields: list[str], report: ReadReport
) -> Generator[pl.DataFrame, None, None]:
    """Stream the fields of a file, or of every file in a day's archive."""
    if not _is_archive(sample):
        yield from read_fields(sample, delimiter, fields, report)
        return
    name = sample.file.name
    try:
        with open_stream(sample.file) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                inner = InputFile(member.name)
                content = archive.extractfile(member) if member.isfile() else None
                if content is None or is_non_data(PurePath(member.name).name):
                    continue
                if member.size > _LARGEST_MEMBER_BYTES or product_in_name(inner) != product_in_name(
                    sample.file
                ):
                    raise InputError(
                        f"{name}: holds more than the product that it is named for. Unpack it first."
                    )
                yield from stream_fields(name, io.BytesIO(content.read()), delimiter, fields, report)
    except tarfile.TarError as error:
        raise InputError(f"{name}: damaged or cut short ({error}). Copy or download it again.") from error


def first_row(start: FirstRows) -> list[str]:
    """Return the first row that is of TDCS, without the empty fields that a spreadsheet may add."""
    for row in start.rows:
        if len(row) >= 5 and re.fullmatch(GANTRY, row[1]) and (row[2] in _CLASSES or row[3] in _CLASSES):
            return row[: max(index for index, field in enumerate(row) if field) + 1]
    return []


def product_in_name(file: InputFile) -> str | None:
    """Return the product, such as M05A, in the file's name or else in the nearest folder's."""
    for part in reversed(PurePath(file.name).parts):
        if found := set(re.findall(r"M0[3-8]A", part.upper())):
            return found.pop() if len(found) == 1 else None
    return None


def field_names(file: InputFile, start: FirstRows) -> list[str]:
    """Return the names of the fields of a file of readings, or raise `InputError` for a product that is not read."""
    row, product = first_row(start), product_in_name(file)
    if len(row) == 5 and row[2] in ("N", "S", "E", "W"):
        return _COUNT_FIELDS
    is_pair = bool(row and re.fullmatch(GANTRY, row[2]))
    if is_pair and len(row) == 6:
        return PAIR_FIELDS
    if is_pair and len(row) == 5 and product and product != "M08A":
        raise InputError(
            f"{file.name}: is named {product}, but has the five fields of M08A. Rename it, or download it again."
        )
    held = (
        f"TDCS {product} holds {UNREAD_PRODUCTS[product]}, which"
        if product in UNREAD_PRODUCTS
        else "this layout of TDCS"
    )
    raise InputError(f"{file.name}: {held} cannot be read. Download M05A, M04A, M03A or M08A.")


def add_detector_ids(rows: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Add `detector_id` from the gantry or pair of gantries, and reject the rows that name none."""
    ends = [pl.col(name).str.strip_chars() for name in ("gantry", "to") if name in rows.columns]
    rows = rows.with_columns(detector_id=pl.concat_str(ends, separator="-"))
    named = rows["detector_id"].str.contains(f"^{'-'.join([GANTRY] * len(ends))}$")
    return keep_agency_rows(rows, named, report, "no gantry", "gantry")
