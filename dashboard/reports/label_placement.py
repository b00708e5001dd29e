"""Finding room for labels on a picture of roads. All is in pixels, with y upward."""

import numpy as np

from sections.arrays import Floats

_STEP_PX, _MOST_STEPS = 5, 250
_DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 0), (1, 0), (-1, 1), (1, 1), (-1, -1), (1, -1)])
_CLEARANCE_PX = 6


class Room:
    """`corners` are the picture's lower left and upper right; `starts` and `ends` the roads', as (road, 2)."""

    def __init__(self, corners: Floats, starts: Floats, ends: Floats) -> None:
        steps = np.clip(np.hypot(*(ends - starts).T) // _STEP_PX + 1, 1, _MOST_STEPS).astype(int)
        road = np.repeat(np.arange(len(steps)), steps)
        share = (np.arange(len(road)) - (steps.cumsum() - steps)[road] + 0.5) / steps[road]
        points = starts[road] + (ends - starts)[road] * share[:, None]
        self._corners = corners
        self._roads = points[((corners[0] <= points) & (points <= corners[1])).all(axis=1)]
        self._taken: list[tuple[Floats, Floats]] = []

    def take(
        self, point: Floats, size: Floats, gaps: tuple[int, ...], may_cover: bool = False
    ) -> Floats | None:
        """From the point to the middle of a label, at the first gap that leaves it clear of the roads.

        With `may_cover` it may lie on roads, as few as it can. It never lies on another label or the edge.
        """
        half = size / 2
        shifts = [direction * (half + gap) for gap in gaps for direction in _DIRECTIONS]
        free = [shift for shift in shifts if self._is_free(point + shift, half)]
        covered = [
            (abs(self._roads - point - shift) < half + _CLEARANCE_PX).all(axis=1).sum() for shift in free
        ]
        if not free or (min(covered) and not may_cover):
            return None
        best: Floats = free[int(np.argmin(covered))]
        self._taken.append((point + best, half))
        return best

    def _is_free(self, middle: Floats, half: Floats) -> bool:
        is_inside = (self._corners[0] <= middle - half).all() and (middle + half <= self._corners[1]).all()
        return bool(is_inside) and all(
            (abs(middle - other) >= half + reach + _CLEARANCE_PX).any() for other, reach in self._taken
        )
