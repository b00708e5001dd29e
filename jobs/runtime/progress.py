"""The interface through which a job reports its progress, without knowing how that is shown."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

_Item = TypeVar("_Item")


class Progress:
    """A progress reporter that shows nothing. The command line replaces it with one that draws bars."""

    def track(self, items: Iterable[_Item], label: str, total: int) -> Iterator[_Item]:
        """Yield the items, counting each as one of `total` steps."""
        return iter(items)

    def busy(self, label: str) -> AbstractContextManager[object]:
        """Return a context that marks work of unknown length."""
        return nullcontext()
