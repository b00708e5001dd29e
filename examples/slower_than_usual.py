"""Where will traffic be slower, two hours from now, than it usually is at that time?"""

import numpy as np

import roadcast

store = roadcast.Store()
forecast = store.speed_forecasts().squeeze("issued_at").speed_kmh.sel(horizon_min=120)

# Take "usual" to be the median at the same local time, on the same weekday of the last six weeks.
same_times = forecast.local_time.values - np.arange(1, 7) * np.timedelta64(7, "D")
history = store.readings(detectors=forecast.detector_id.values).speed_kmh
usual = history.sel(time=history.local_time.isin(same_times)).median("time")

for detector in (usual - forecast).to_series().nlargest(3).index:
    expected_kmh, usual_kmh = (
        forecast.sel(detector_id=detector).item(),
        usual.sel(detector_id=detector).item(),
    )
    print(f"{detector}: {expected_kmh:.0f} km/h, against the usual {usual_kmh:.0f}")
