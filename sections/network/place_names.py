"""The words by which people know a place on the road."""

from collections.abc import Sequence

from sections.network.carriageways import end_km, start_km
from sections.network.elements import Detector


def place_name(detector: Detector) -> str:
    """Return a detector's carriageway and kilometre mark, and its name if it has one.

    >>> place_name(Detector("d7", "loop", "A1", "N", 12.34, True, name="Mill Lane"))
    'A1 N, km 12.3 (Mill Lane)'
    """
    place = f"{detector.road} {detector.direction}, km {detector.position_km:.1f}"
    return f"{place} ({detector.name})" if detector.name else place


def span_name(detectors: Sequence[Detector]) -> str:
    """Return a name for the road that some detectors of one carriageway cover.

    >>> loop = Detector("a", "loop", "A1", "S", 20, False, name="Quay")
    >>> span_name([loop, Detector("b", "probe", "A1", "S", 9, False, length_km=2)])
    'A1 S, km 20.0 (Quay) to km 7.0'
    """
    first, last = min(detectors, key=start_km), max(detectors, key=end_km)
    last_km = end_km(last) if last.ascending else -end_km(last)
    # A probe's name is that of its start.
    named = f" ({last.name})" if last.name and last.kind != "probe" else ""
    return f"{place_name(first)} to km {last_km:z.1f}{named}"
