"""How late can I leave, and be 90% sure to arrive on time?"""

import pandas as pd

import roadcast

ROUTE = "A1_E"
ARRIVE_BY = pd.Timestamp("2025-06-12 18:00")  # on the network's own clock

store = roadcast.Store()

# The newest forecast has one row for each departure, five minutes apart.
trips = store.travel_time_forecasts(routes=[ROUTE]).squeeze().to_dataframe()

# Nine trips in ten should take no longer than minutes_p90.
late_arrival = trips.local_time + pd.to_timedelta(trips.minutes_p90, unit="min")
last = trips[late_arrival <= ARRIVE_BY].iloc[-1]

print(
    f"Leave at {last.local_time:%H:%M}: expect {last.minutes:.0f} minutes, and allow {last.minutes_p90:.0f}."
)
