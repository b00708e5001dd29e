"""Bytes to blocks of whole lines in UTF-8. The one place that knows encodings and line ends."""

import codecs
from collections.abc import Iterator
from typing import IO

import numpy as np

from sections.errors import InputError

_BLOCK_BYTES = 32 << 20
LINES_IN_A_CELL = 100
_FIRST_BLOCK_BYTES = 64 << 10
_LONGEST_LINE_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def text_blocks(name: str, stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Blocks that end in a line feed, each after the number of its first line.

    The first block is small, so that a look at the header is cheap.
    """
    line, rest = 1, b""
    for chunk in _with_line_feeds(_utf8_chunks(name, stream)):
        block, rest = _whole_rows(rest, chunk)
        if block:
            _require_text(name, line, block)
            yield line, block
            line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))  # faster than count
        if len(rest) > _LONGEST_LINE_BYTES:
            raise InputError(f"{name}, row {line}: longer than 1 MB, so not a table. Save it as CSV.")
    if rest:
        _require_text(name, line, rest)
        yield line, rest.removesuffix(b"\x1a") + b"\n"


def _utf8_chunks(name: str, stream: IO[bytes]) -> Iterator[bytes]:
    chunk = stream.read(_FIRST_BLOCK_BYTES).removeprefix(codecs.BOM_UTF8)
    encoding = _wide_encoding(chunk)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    try:
        while chunk:
            yield decoder.decode(chunk).encode() if decoder else chunk
            chunk = stream.read(_BLOCK_BYTES)
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name}: damaged or cut short as {encoding} text. Save it again as UTF-8."
        ) from error


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Old Macintosh files end their lines with a carriage return alone."""
    first = next(chunks, b"")
    returns_only = b"\r" in first and b"\n" not in first.rstrip()
    yield first.replace(b"\r", b"\n") if returns_only else first
    for chunk in chunks:
        yield chunk.replace(b"\r", b"\n") if returns_only else chunk


def _whole_rows(rest: bytes, chunk: bytes) -> tuple[bytes, bytes]:
    """The two joined, and cut after the last row. Without quotes that takes one copy instead of two."""
    if b'"' not in rest and b'"' not in chunk and (end := chunk.rfind(b"\n") + 1):
        return rest + memoryview(chunk)[:end], chunk[end:]
    chunk = rest + chunk
    end = _end_of_last_row(chunk)
    return chunk[:end], chunk[end:]


def _end_of_last_row(chunk: bytes) -> int:
    """After the last line feed that is outside quotes; or after the very last, if a quote is astray."""
    last = end = chunk.rfind(b"\n") + 1
    quotes = chunk.count(b'"', 0, end) if b'"' in chunk else 0
    for _ in range(LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end
        start = chunk.rfind(b"\n", 0, end - 1) + 1
        quotes -= chunk.count(b'"', start, end)
        end = start
    return last


def _require_text(name: str, line: int, block: bytes) -> None:
    if (zero := block.find(b"\0")) >= 0:
        line += block.count(b"\n", 0, zero)
        raise InputError(f"{name}, row {line}: damaged, or not text. Save it as CSV, Parquet or xlsx.")
    try:
        if not block.isascii():
            block.decode()
    except UnicodeDecodeError as error:
        line += block.count(b"\n", 0, error.start)
        raise InputError(
            f"{name}, row {line}: the text is not UTF-8, and its encoding cannot be told. Save it as UTF-8."
        ) from error
