"""How a job says how far it has come, without knowing who listens."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

_Item = TypeVar("_Item")


class Progress:
    """Says nothing; the command line puts bars in its place."""

    def track(self, items: Iterable[_Item], label: str, total: int) -> Iterator[_Item]:
        return iter(items)

    def busy(self, label: str) -> AbstractContextManager[object]:
        """For work whose length is not known."""
        return nullcontext()
