"""Turning bytes into blocks of whole lines in UTF-8. Encodings and line endings are handled here."""

import codecs
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.code_pages import TITLES, detect_code_page

_BLOCK_BYTES = 32 << 20
LINES_IN_A_CELL = 100
_FIRST_BLOCK_BYTES = 64 << 10
_SUPERSETS = {"euc_kr": "cp949", "big5": "cp950", "shift_jis": "cp932", "gb2312": "gbk"}
"""The code pages that Windows really writes under these names."""
_Blocks = Iterator[tuple[int, bytes]]
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def text_blocks(name: str, stream: IO[bytes], encoding: str | None = None) -> _Blocks:
    """Stream a file's text as `TextReader.blocks` does, for a caller that needs no notes."""
    return TextReader(name, stream, encoding).blocks()


class TextReader:
    """Reads a stream once, as blocks of whole lines in UTF-8.

    `encoding` applies only if the file does not show its own, since one flag serves a whole folder.
    """

    def __init__(
        self, name: str, stream: IO[bytes], encoding: str | None, max_lines: int | None = None
    ) -> None:
        self._name, self._stream = name, stream
        self._encoding = _codec(encoding) if encoding else None
        self.max_lines = max_lines or _BLOCK_BYTES
        """The most lines in a block. The caller may change it between blocks."""
        self.notes: list[str] = []
        """For the report: which encoding was used, if not UTF-8."""

    def blocks(self) -> _Blocks:
        """Stream (number of the first line, block). Each block ends in a line feed.

        The first block is small, so that a look at the header is cheap.
        """
        encoding = self._encoding
        start = self._stream.read(_FIRST_BLOCK_BYTES)
        wide = _wide_encoding(start)
        if start.startswith(codecs.BOM_UTF8):
            start, wide, encoding = start.removeprefix(codecs.BOM_UTF8), None, "utf-8"
        elif wide is None and encoding and b",\n".decode(encoding, "replace") != ",\n":
            wide = encoding
        chunks: Iterator[bytes] = chain([start], iter(partial(self._stream.read, _BLOCK_BYTES), b""))
        if wide:
            self.notes.append(f"The text was read as {wide.upper()}.")
            return self._cut_at_rows(_decoded(self._name, chunks, wide))
        return _transcode_to_utf8(self._name, self._cut_at_rows(chunks), encoding, self.notes)

    def _cut_at_rows(self, chunks: Iterator[bytes]) -> _Blocks:
        line, rest = 1, b""
        for chunk in _with_line_feeds(chunks):
            block, rest = _whole_rows(rest, chunk)
            if block:
                _require_lines(self._name, line, block)
                count = _count_lines(block)
                yield from self._split_long_block(line, block, count)
                line += count
            _require_lines(self._name, line, rest)
        if rest:
            yield line, rest.removesuffix(b"\x1a") + b"\n"

    def _split_long_block(self, line: int, block: bytes, count: int) -> _Blocks:
        """Halve a block of `count` lines until no part has more than `max_lines`."""
        if count <= self.max_lines:
            yield line, block
            return
        middle = block.find(b"\n", len(block) // 2, -1) + 1 or block.rfind(b"\n", 0, -1) + 1
        first = block[: _end_of_last_row(block[:middle]) or middle]
        above = _count_lines(first)
        yield from self._split_long_block(line, first, above)
        yield from self._split_long_block(line + above, block[len(first) :], count - above)


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))  # faster than count


def _transcode_to_utf8(name: str, blocks: _Blocks, given: str | None, notes: list[str]) -> _Blocks:
    """Convert blocks to UTF-8. The encoding is chosen at the first byte beyond ASCII, however late that comes."""
    for line, block in blocks:
        if not block.isascii():
            break
        yield line, block
    else:
        return
    seen = [(line, block)]
    if _is_utf8(block) and not (given and _may_be_utf8_by_chance(block, given)):
        encoding = "utf-8"
    elif (found := given or detect_code_page(block)) is not None:
        encoding = found
    else:
        seen += islice(blocks, 1)
        encoding = detect_code_page(b"".join(each for _, each in seen)) or "utf-8"
    if encoding != "utf-8":
        notes.append(f"The text was read as {TITLES.get(encoding, encoding)}.")
    for line, block in chain(seen, blocks):
        try:
            text = None if block.isascii() else block.decode(encoding)
            yield line, block if text is None or encoding == "utf-8" else text.encode()
        except UnicodeError as error:
            line += block.count(b"\n", 0, getattr(error, "start", 0))
            raise InputError(
                f"{name}, row {line}: the text is not {encoding.upper()}, and its encoding cannot be told. "
                "Pass --encoding, such as cp1250 or shift_jis, or save it as UTF-8."
            ) from error


def _is_utf8(block: bytes) -> bool:
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return True


def _may_be_utf8_by_chance(block: bytes, encoding: str) -> bool:
    """Tell whether the block may be in `encoding` after all: a few two-byte characters can pass for UTF-8."""
    few = len({char for char in block[: 1 << 20].decode(errors="ignore") if not char.isascii()}) < 4
    text = block.decode(encoding, "replace")
    return few and len(text) < len(block) and "\ufffd" not in text


def _codec(encoding: str) -> str:
    try:
        b",\n".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f'--encoding: there is no "{encoding}". Give one such as cp949, big5, cp1252 or utf-16.'
        ) from None
    name = codecs.lookup(encoding).name.removesuffix("-sig")
    return _SUPERSETS.get(name, name)


def _decoded(name: str, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name}: damaged or cut short as {encoding} text. Save it again as UTF-8."
        ) from error


def _wide_encoding(start: bytes) -> str | None:
    """Detect UTF-16 or UTF-32."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark: in any language most of a table is digits and delimiters, whose high bytes are zero.
    sample = start[:4096]
    zeros = tuple(sample[place::4].count(0) * 8 > len(sample) for place in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(zeros)  # type: ignore[arg-type]


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Turn carriage returns into line feeds in old Macintosh files, which end their lines with nothing else."""
    first = next(chunks, b"")
    returns_only = b"\r" in first and b"\n" not in first.rstrip()
    yield first.replace(b"\r", b"\n") if returns_only else first
    for chunk in chunks:
        yield chunk.replace(b"\r", b"\n") if returns_only else chunk


def _whole_rows(rest: bytes, chunk: bytes) -> tuple[bytes, bytes]:
    """Join `rest` and `chunk`, and cut after the last whole row.

    Without quotes that takes one copy instead of two.
    """
    if b'"' not in rest and b'"' not in chunk and (end := chunk.rfind(b"\n") + 1):
        return rest + memoryview(chunk)[:end], chunk[end:]
    chunk = rest + chunk
    end = _end_of_last_row(chunk)
    return chunk[:end], chunk[end:]


def _end_of_last_row(chunk: bytes) -> int:
    """Return the offset after the last line feed outside quotes, or after the very last if a quote is unbalanced."""
    last = end = chunk.rfind(b"\n") + 1
    quotes = chunk.count(b'"', 0, end) if b'"' in chunk else 0
    for _ in range(LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end
        start = chunk.rfind(b"\n", 0, end - 1) + 1
        quotes -= chunk.count(b'"', start, end)
        end = start
    return last


def _require_lines(name: str, line: int, block: bytes) -> None:
    """Refuse a block that holds a zero byte or an overlong line."""
    if (zero := block.find(b"\0")) >= 0:
        line += block.count(b"\n", 0, zero)
        raise InputError(f"{name}, row {line}: damaged, or not text. Save it as CSV, Parquet or xlsx.")
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        if (end := block.rfind(b"\n", start, start + limits.LINE_BYTES + 1)) < 0:
            line += block.count(b"\n", 0, start)
            raise InputError(
                f"{name}, row {line}: longer than {limits.LINE_BYTES >> 20} MB, so not a table. Save it as CSV."
            )
        start = end + 1
