"""The files that commands write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from sections.errors import InputError
from sections.wording import counted
from storage.formats.exports.output import whole_file

ROWS = (".csv", ".csv.gz", ".parquet")
ANY = ()


def require_outputs(
    outputs: Mapping[str, tuple[str | None, Sequence[str]]], inputs: Sequence[str | None] = ()
) -> None:
    """Before the long work. By flag: the path, and the endings that it may have, if only some."""
    taken = {Path(path).expanduser().resolve(): "an input" for path in inputs if path}
    for flag, (path, kinds) in outputs.items():
        if path is None:
            continue
        if kinds and not path.lower().endswith(tuple(kinds)):
            raise InputError(
                f"{path}: unknown kind of file for {flag}. End the name with {', '.join(kinds)}."
            )
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise InputError(f"{path}: is both {flag} and {taken[target]}. Give each a file of its own.")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(
                f"{path}: cannot be written. Name a file in a local folder that you may write to."
            )
        taken[target] = flag


def write_report(path: str, page: str) -> str:
    """Gives the line to say. Say it last, so that a reader who stops early, such as `head`, costs no file."""
    with whole_file(path) as stream:
        stream.write(page.encode())
    return f"Wrote the report to {path}"


def wrote(count: int, noun: str, path: str) -> str:
    return f"Wrote {counted(count, noun)} to {path}"
