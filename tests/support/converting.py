"""Running `convert` in tests."""

import csv
import io

from tests.support.commands import call


def converted(path, *flags):
    """Convert a file, and return its rows as dictionaries, and the report."""
    result = call("convert", getattr(path, "local_copy", path) or path.name, *flags)
    assert result.status == 0, result.err
    return list(csv.DictReader(io.StringIO(result.out))), result.err


def refusal(path, *flags):
    """Convert a file that must be refused, and return the error message."""
    result = call("convert", getattr(path, "local_copy", path) or path.name, *flags)
    assert result.status == 2, result
    return result.err


def column(rows, name):
    return [float(row[name]) if row[name] else None for row in rows]
