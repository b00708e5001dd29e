"""Ids for sections: made of road and junction names, so that they outlast a change of detectors."""

import re
from collections.abc import Iterable

from sections.network.elements import Junction


class SectionIds:
    """Hands out ids that differ from each other and from `taken`, even where a file system ignores case."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {name.casefold() for name in taken}

    def claim(self, stem: str, pieces: int) -> list[str]:
        """Reserve and return unused ids for the pieces of one run of detectors.

        >>> ids = SectionIds(["A1"])
        >>> ids.claim("A1", 2)
        ['A1.2', 'A1.2_part2']
        """
        name, attempt = stem, 1
        while True:
            ids = [name, *(f"{name}_part{piece}" for piece in range(2, pieces + 1))]
            if self._taken.isdisjoint(section.casefold() for section in ids):
                self._taken.update(section.casefold() for section in ids)
                return ids
            attempt += 1
            name = f"{stem}.{attempt}"


def section_stem(road: str, direction: str | None, behind: Junction | None, ahead: Junction | None) -> str:
    """Return the stem of a section's id, which is safe in a path or a URL.

    A global section has no direction.

    >>> section_stem("US-101", "N", Junction("I-880/US-101", "US-101", 624), None)
    'US-101_N_after_I-880'
    """
    words = [road] if direction is None else [road, direction]
    if behind and ahead:
        words += [_landmark(behind), "to", _landmark(ahead)]
    elif behind:
        words += ["after", _landmark(behind)]
    elif ahead:
        words += ["before", _landmark(ahead)]
    return "_".join(re.sub(r"\W+", "-", word).strip("-") or "x" for word in words)


def are_pieces_of_one_run(section: str, following: str) -> bool:
    """Return whether `following` was claimed as a later piece of the same run as `section`."""
    stem, mark, _ = following.rpartition("_part")
    return bool(mark) and stem in (section, section.rpartition("_part")[0])


def _landmark(junction: Junction) -> str:
    """Return the junction's name without the name of the road that it is on, which the id already has."""
    if "/" not in junction.junction:
        return junction.junction
    return re.sub(rf"(^|/){re.escape(junction.road)}(?=/|( \d+)?$)", "", junction.junction, count=1)
