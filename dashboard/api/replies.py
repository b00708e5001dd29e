"""What several replies have in common."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict


class Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, from_attributes=True)


class Problem(Reply):
    detail: str
    """The cause, and what to do about it."""


class Paged(Reply):
    total: int
    """Before `limit` and `offset`."""
    next_offset: int | None
    """Null on the last page."""


class Issued(Reply):
    issued_at: datetime
    method: str
    stale: bool
    """The cycle was made from stale readings. Whether the cycle itself is old, `status` says."""
