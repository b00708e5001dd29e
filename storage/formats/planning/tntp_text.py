"""What all TNTP files share: tags in angle brackets, comments after a tilde, and lines of numbers."""

import re
from dataclasses import dataclass
from math import isfinite, nan

from sections.errors import InputError
from storage.formats.containers.by_content import open_stream
from storage.formats.containers.text import text_blocks
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.report import shown

_TAG = re.compile(r"<([^<>]*)>([^<~]*)")


@dataclass(frozen=True)
class TntpText:
    name: str
    tags: dict[str, str]
    heading: str
    """The last comment above the data, which usually names the columns."""
    lines: list[tuple[int, str]]

    def amount(self, tag: str, default: float = 0.0) -> float:
        if not self.tags.get(tag):
            return default
        if not 0 <= (value := number(self.tags[tag])) < LARGEST_NUMBER:
            raise InputError(
                f'{self.name}, <{tag}>: "{shown(self.tags[tag])}" is not a number of zero or more. Correct it.'
            )
        return value

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {problem}")


def read_text(file: InputFile, encoding: str | None = None) -> TntpText:
    tags, heading, lines = dict[str, str](), "", list[tuple[int, str]]()
    with open_stream(file) as stream:
        if stream is None:
            raise InputError(f"{file.name}: is a workbook or a Parquet file, not TNTP. Give the text file.")
        for first, block in text_blocks(file.name, stream, encoding):
            for line, spelled in enumerate(block.decode().split("\n"), first):
                data, _, comment = spelled.strip().strip('"\ufeff\x1a').partition("~")
                if data.startswith("#"):
                    continue
                if data.startswith("<"):
                    for tag, value in _TAG.findall(data):
                        tags[" ".join(tag.upper().split())] = value.strip(' \t;:,"')
                elif data.strip(" \t;,"):
                    lines.append((line, data.strip()))
                elif comment and not lines:
                    heading = comment
    return TntpText(file.name, tags, heading, lines)


def number(spelled: str) -> float:
    """NaN if it is none, or is not finite."""
    try:
        value = float(spelled)
    except ValueError:
        return nan
    return value if isfinite(value) else nan


def fields_of(line: str) -> list[str]:
    """Where blanks part the fields, a comma within one is a decimal mark."""
    fields = line.replace(";", " ").replace('"', " ").split()
    if len(fields) == 1 or fields[:1] != [each.strip(",") for each in fields[:1]]:
        return " ".join(fields).replace(",", " ").split()
    return [each if re.fullmatch(r"[1-9]\d{0,2},\d{3}", each) else each.replace(",", ".") for each in fields]
