from typing import NamedTuple

import pytest

from tests.support.commands import Roadcast


class Demo(NamedTuple):
    roadcast: Roadcast
    output: str


@pytest.fixture(scope="session")
def demo(open_roadcast):
    """The store that `roadcast demo` makes, with what the command printed. Tests only read it."""
    with open_roadcast() as roadcast:
        yield Demo(roadcast, roadcast.ok("demo").out)
