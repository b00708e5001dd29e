"""The base classes of the API's replies. Their names and docstrings appear in /openapi.json."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict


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
