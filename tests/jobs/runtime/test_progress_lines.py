"""The tests that expect a silent standard error overlook the lines of progress, and no others."""

import pytest

from jobs.runtime.progress import Work
from tests.support.commands import Result


@pytest.mark.parametrize(
    "label", ["od-analog, 28 days", "Training the sections' model", "Scoring 2024-05-06"]
)
@pytest.mark.parametrize("spent_s", [45, 135])
@pytest.mark.parametrize("total", [None, 2])
def test_only_whole_lines_of_progress_are_overlooked(label, spent_s, total):
    line = Work(label, total, 1, started_s=0).describe(spent_s)
    others = f"Section west failed: 45 s\nroadcast: {line}\n{line}, and stuck\n\n"
    assert Result(0, "", f"{line}\n{others}{line}\n").warnings == others
