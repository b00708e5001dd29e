"""Where and when was traffic slowest last week?"""

import roadcast

store = roadcast.Store()
speed = store.readings("2025-06-05", "2025-06-11").speed_kmh

# Keep the loops: gates have no speed, and a probe averages over a long stretch.
speed = speed.sel(detector_id=speed.kind == "loop")

# `time` is UTC, so group by `local_time` to get the hours that drivers know.
by_hour = speed.groupby("local_time.hour").mean()

for (hour, detector), kmh in by_hour.transpose("hour", "detector_id").to_series().nsmallest(3).items():
    print(f"{detector}, in the hour from {hour:02}:00: {kmh:.0f} km/h")
