"""Encoding rows for PostgreSQL's binary COPY, and decoding the arrays that `array_send` returns."""

import io
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from sections.arrays import Ints
from sections.clock import SLOT_S
from storage.database import driver_cursor

_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_NULL = b"\xff\xff\xff\xff"
_ARRAY_HEADER_INTS = 5
_TYPE_OIDS = {"int16": 21, "int32": 23, "float32": 700}
_POSTGRES_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


def timestamp_column(time: datetime, count: int) -> NDArray[np.int64]:
    """Return a `timestamptz` column for `copy_rows` that repeats one value `count` times."""
    return np.full(count, (time - _POSTGRES_EPOCH) // timedelta(microseconds=1), np.int64)


def slot_timestamps(slots: Ints) -> NDArray[np.int64]:
    """Return the starts of slots as a `timestamptz` column for `copy_rows`."""
    return (slots.astype(np.int64) * SLOT_S - int(_POSTGRES_EPOCH.timestamp())) * 1_000_000


def timestamp_field(time: datetime) -> bytes:
    """Encode one `timestamptz` value for `copy_fields`."""
    return timestamp_column(time, 1).astype(">i8").tobytes()


def date_column(day: date, count: int) -> NDArray[np.int32]:
    """Return a `date` column for `copy_rows` that repeats one value `count` times."""
    return np.full(count, (day - _POSTGRES_EPOCH.date()).days, np.int32)


def copy_rows(connection: Connection, table: str, columns: Mapping[str, NDArray[Any]]) -> None:
    """COPY NumPy columns into a table. A two-dimensional column gives each row an array.

    Each dtype must match the type of the table's column exactly.
    """
    copy_binary(connection, f"{table} ({', '.join(columns)})", binary_rows(columns))


def copy_fields(connection: Connection, table: str, rows: Iterable[Sequence[bytes]]) -> None:
    """COPY whole rows into a table. Each field is already in its type's binary form."""
    parts = []
    for fields in rows:
        parts.append(len(fields).to_bytes(2))
        parts += (part for field in fields for part in (len(field).to_bytes(4), field))
    copy_binary(connection, table, framed(parts))


def framed(rows: Iterable[bytes]) -> bytes:
    """Join encoded rows into a binary COPY stream."""
    return b"".join([_HEADER, *rows, _TRAILER])


def rows_of_bytes(columns: Sequence[NDArray[Any] | None]) -> bytes:
    """Encode rows for `framed`. A two-dimensional column gives each row a bytea, and None gives it a null."""
    count, parts = len(next(column for column in columns if column is not None)), []
    header = len(columns).to_bytes(2)
    for column in columns:
        if column is None:
            header += _NULL
            continue
        values = (
            np.ascontiguousarray(column, column.dtype.newbyteorder(">")).view(np.uint8).reshape(count, -1)
        )
        parts += [np.frombuffer(header + values.shape[1].to_bytes(4), np.uint8), values]
        header = b""
    parts.append(np.frombuffer(header, np.uint8))
    rows, at = np.empty((count, sum(part.shape[-1] for part in parts)), np.uint8), 0
    for part in parts:
        rows[:, at : at + part.shape[-1]] = part
        at += part.shape[-1]
    return rows.tobytes()


def copy_binary(connection: Connection, target: str, data: bytes) -> None:
    """Send a finished binary COPY stream. `target` is a table name, with or without a column list."""
    with driver_cursor(connection) as cursor:
        cursor.copy_expert(f"COPY {target} FROM STDIN (FORMAT binary)", io.BytesIO(data), size=1 << 18)


def array_literal(values: Iterable[float | date]) -> str:
    """Return PostgreSQL's text form of an array, far quicker to send and parse than ARRAY[...]."""
    return "{" + ",".join(map(str, values)) + "}"


def array_field(values: NDArray[Any]) -> bytes:
    """Encode one array for `copy_fields`. Use this when rows have arrays of different lengths."""
    elements = np.empty(len(values), _field_type(values))
    elements["bytes"], elements["value"] = values.itemsize, values
    return np.array(_array_header(values), ">i4").tobytes() + elements.tobytes()


def decode_array(sent: bytes, dtype: str) -> NDArray[Any]:
    """Decode the output of `array_send` for one array without nulls."""
    return np.frombuffer(sent, _element_type(np.dtype(dtype)), offset=4 * _ARRAY_HEADER_INTS)["value"]


def decode_arrays(sent: bytes, dtype: str, length: int) -> NDArray[Any]:
    """Decode concatenated `array_send` outputs of equal `length`, as (array, element)."""
    return np.frombuffer(sent, _array_type(np.dtype(dtype), length))["elements"]["value"]


def binary_rows(columns: Mapping[str, NDArray[Any]]) -> bytes:
    """Encode NumPy columns as a binary COPY stream."""
    fields = [("columns", ">i2")] + [(name, _field_type(values)) for name, values in columns.items()]
    blank = np.zeros(1, fields)
    blank["columns"] = len(columns)
    for name, values in columns.items():
        field = blank[name]
        field["bytes"] = field.dtype.itemsize - 4
        if values.ndim == 2:
            field["header"] = _array_header(values)
            field["elements"]["bytes"] = values.itemsize
    data = bytearray().join((_HEADER, *[blank.tobytes()] * len(next(iter(columns.values()))), _TRAILER))
    table = np.frombuffer(memoryview(data)[len(_HEADER) : -len(_TRAILER)], fields)
    for name, values in columns.items():
        (table[name] if values.ndim == 1 else table[name]["elements"])["value"] = values
    return bytes(data)


def _array_header(values: NDArray[Any]) -> tuple[int, ...]:
    """Return an array's header: dimensions, a flag for nulls, element type, length and lower bound."""
    return 1, 0, _TYPE_OIDS[values.dtype.name], values.shape[-1], 1


def _element_type(dtype: np.dtype[Any]) -> list[Any]:
    return [("bytes", ">i4"), ("value", dtype.newbyteorder(">"))]


def _array_type(dtype: np.dtype[Any], length: int) -> list[Any]:
    return [("header", ">i4", _ARRAY_HEADER_INTS), ("elements", _element_type(dtype), length)]


def _field_type(values: NDArray[Any]) -> list[Any]:
    if values.ndim == 1:
        return _element_type(values.dtype)
    return [("bytes", ">i4"), *_array_type(values.dtype, values.shape[1])]
