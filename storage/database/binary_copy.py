"""Rows of numbers and arrays, in the binary forms that PostgreSQL's COPY takes and `array_send` gives."""

import io
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from storage.database import driver_cursor

_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_HEADER_NUMBERS = 5
_TYPE_OIDS = {"int16": 21, "int32": 23, "float32": 700}
_POSTGRES_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


def timestamps(time: datetime, count: int) -> NDArray[np.int64]:
    """A column of `timestamptz` with one value."""
    return np.full(count, (time - _POSTGRES_EPOCH) // timedelta(microseconds=1), np.int64)


def timestamp_field(time: datetime) -> bytes:
    """For `copy_fields`."""
    return timestamps(time, 1).astype(">i8").tobytes()


def dates(day: date, count: int) -> NDArray[np.int32]:
    """A column of `date` with one value."""
    return np.full(count, (day - _POSTGRES_EPOCH.date()).days, np.int32)


def copy_rows(connection: Connection, table: str, columns: Mapping[str, NDArray[Any]]) -> None:
    """A column with two dimensions is one of arrays. Each dtype must be exactly that of the table's column."""
    copy_binary(connection, f"{table} ({', '.join(columns)})", binary_rows(columns))


def copy_fields(connection: Connection, table: str, rows: Iterable[Sequence[bytes]]) -> None:
    """Whole rows, each field already in its type's binary form."""
    parts = [_HEADER]
    for fields in rows:
        parts.append(len(fields).to_bytes(2))
        parts += (part for field in fields for part in (len(field).to_bytes(4), field))
    copy_binary(connection, table, b"".join([*parts, _TRAILER]))


def copy_binary(connection: Connection, target: str, data: bytes) -> None:
    with driver_cursor(connection) as cursor:
        cursor.copy_expert(f"COPY {target} FROM STDIN (FORMAT binary)", io.BytesIO(data), size=1 << 18)


def array_literal(values: Iterable[float | date]) -> str:
    """Far quicker to send and to parse than the driver's ARRAY[...]."""
    return "{" + ",".join(map(str, values)) + "}"


def array_field(values: NDArray[Any]) -> bytes:
    """For `copy_fields`, where each row's array has its own length."""
    elements = np.empty(len(values), _field_type(values))
    elements["bytes"], elements["value"] = values.itemsize, values
    return np.array(_array_header(values), ">i4").tobytes() + elements.tobytes()


def sent_array(sent: bytes, dtype: str) -> NDArray[Any]:
    """What `array_send` made of one array without nulls."""
    return np.frombuffer(sent, _element_type(np.dtype(dtype)), offset=4 * _HEADER_NUMBERS)["value"]


def sent_arrays(sent: bytes, dtype: str, length: int) -> NDArray[Any]:
    """(array, element): the same for many of one length, end to end."""
    return np.frombuffer(sent, _array_type(np.dtype(dtype), length))["elements"]["value"]


def binary_rows(columns: Mapping[str, NDArray[Any]]) -> bytes:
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
    """Dimensions, a flag for nulls, the element type, the length and the lower bound."""
    return 1, 0, _TYPE_OIDS[values.dtype.name], values.shape[-1], 1


def _element_type(dtype: np.dtype[Any]) -> list[Any]:
    return [("bytes", ">i4"), ("value", dtype.newbyteorder(">"))]


def _array_type(dtype: np.dtype[Any], length: int) -> list[Any]:
    return [("header", ">i4", _HEADER_NUMBERS), ("elements", _element_type(dtype), length)]


def _field_type(values: NDArray[Any]) -> list[Any]:
    if values.ndim == 1:
        return _element_type(values.dtype)
    return [("bytes", ">i4"), *_array_type(values.dtype, values.shape[1])]
