"""The faults that a detector can have, and the spans of readings that they spoil."""

import numpy as np
from numpy.typing import NDArray

SOUND, NO_DATA, IMPUTED, IMPOSSIBLE, STUCK, NO_OCCUPANCY, WRONG_UNIT = range(7)
"""These numbers are stored; the view detector_health gives their names."""

SPAN = np.dtype([(name, "<i4") for name in ("day", "column", "measure", "first", "stop", "level", "usual")])
"""The slots from `first` to `stop` of one of a section's columns. `measure` is an index into MEASURES.

Where the unit seems wrong, `level` is that day's and `usual` the earlier days', packed; else both are 0.
"""
Spans = NDArray[np.void]
NO_SPANS: Spans = np.empty(0, SPAN)
