"""What the API's replies share. The names and docstrings of the classes appear in /openapi.json."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from dashboard.charts import json_numbers
from sections.arrays import Floats


class Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, from_attributes=True)


class Problem(Reply):
    detail: str
    """The cause, and what to do about it."""


class Paged(Reply):
    total: int
    """The number of items before `limit` and `offset` are applied."""
    next_offset: int | None
    """The `offset` of the next page, or null on the last page."""


class Issued(Reply):
    issued_at: datetime
    method: str
    stale: bool
    """Whether the cycle was made from stale readings. To see whether the cycle itself is old, ask `status`."""


def series_rows(
    key: str, ids: Sequence[str], values: Mapping[str, Floats]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Turn arrays of (time, id) into a row of lists for each id. `key` names the field that holds the id.

    Returns the rows, and the ids that have no row because the first array has no value for them.
    """
    names, known = np.array(ids, object), ~np.isnan(next(iter(values.values()))).all(axis=0)
    rows = zip(names[known], *(json_numbers(array.T[known], 3) for array in values.values()), strict=True)
    return [dict(zip([key, *values], row, strict=True)) for row in rows], names[~known].tolist()
