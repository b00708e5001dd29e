"""The files that commands write: checking their paths beforehand, and saying what was written."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from sections.errors import InputError
from sections.wording import pluralise

ROW_FILE_ENDINGS = (".csv", ".csv.gz", ".parquet")
ANY_ENDING = ()


def check_output_paths(
    outputs: Mapping[str, tuple[str | None, Sequence[str]]], inputs: Sequence[str | None] = ()
) -> None:
    """Refuse, before the long work starts, a path that cannot be written or that another file has too.

    `outputs` gives for each flag its path, if any, and the endings that the path may have.
    """
    taken = {Path(path).expanduser().resolve(): "an input" for path in inputs if path}
    for flag, (path, endings) in outputs.items():
        if path is None:
            continue
        if endings and not path.lower().endswith(tuple(endings)):
            raise InputError(
                f"{path}: unknown kind of file for {flag}. End the name with {', '.join(endings)}."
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
    """Write an HTML page, and return the message that says so.

    Print the message last, so that a reader who stops early, such as `head`, does not cost the file.
    """
    from storage.formats.exports.output import open_atomic

    with open_atomic(path) as stream:
        stream.write(page.encode())
    return f"Wrote the report to {path}"


def wrote_message(count: int, noun: str, path: str) -> str:
    """Return a message such as "Wrote 12 rows to out.csv"."""
    return f"Wrote {pluralise(count, noun)} to {path}"
