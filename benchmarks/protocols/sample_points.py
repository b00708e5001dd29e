"""A seeded sample of a backtest's points, saved for `chronos.py` with each method's forecasts of them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jobs.runtime.forecasting.sound_readings import read_masked_readings
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY
from sections.history.readings import ReadingRequest
from sections.measures import SPEED

POINTS = 1000
CONTEXT_DAYS = 8
"""A week and a day, so that a model sees the same time last week and what led up to it."""


class SamplePoints:
    """Pairs of a full hour and a detector, in random order, so that the first few are a fair sample too."""

    def __init__(self, backtest, folder):
        self._plan, self._folder = backtest.plan, folder
        hours = replace(backtest.request, every_min=60).issue_slots(backtest.workspace.clock)
        detectors = np.sort(np.concatenate([*self._plan.snapshot.layout().map_indices.values()]))
        chosen = np.random.default_rng(0).permutation(len(hours) * len(detectors))[:POINTS]
        self.slots, self.detectors = hours[chosen // len(detectors)], detectors[chosen % len(detectors)]
        self._forecasts = defaultdict(lambda: np.full((4, len(chosen), HORIZON_SLOTS), np.nan, np.float32))

    def save_contexts(self):
        """Save each point's past speeds as (point, slot), with the faults known at its issue time masked."""
        snapshot, layout = self._plan.snapshot, self._plan.snapshot.layout()
        contexts = np.full((len(self.slots), CONTEXT_DAYS * SLOTS_PER_DAY), np.nan, np.float32)
        for section in layout.sections:
            context, stored = self._plan.context(section), snapshot.stored_history(section)
            request = ReadingRequest(SPEED, section.road_columns)
            members = layout.map_indices[section.section_id].tolist()
            for point in sorted(np.flatnonzero(np.isin(self.detectors, members)), key=self.slots.item):
                now, column = int(self.slots[point]), members.index(self.detectors[point])
                speeds = read_masked_readings(context, stored, [request], range(now, now + 1))[SPEED]
                contexts[point] = speeds.between(0, now).before(now, contexts.shape[1])[:, column]
        np.save(self._folder / "contexts.npy", contexts)

    def add(self, method, issue):
        """Keep an issue time's forecasts of the sample's points."""
        points = np.flatnonzero(self.slots == issue.now)
        parts = issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.measured_kmh
        self._forecasts[method][:, points] = [part[self.detectors[points]] for part in parts]

    def save_forecasts(self, method):
        """Save the method's forecast, p10 and p90 and the measured speed, as (4, point, step) in km/h."""
        np.save(self._folder / f"forecasts-{method}.npy", self._forecasts[method])
