"""Which queues are likely in the next six hours?"""

import roadcast

store = roadcast.Store()

# A bottleneck is named for the detector at the head of its queue. The join adds where that detector is.
queues = store.sql("""
    select road, direction, position_km, starts_at, ends_at, queue_km, delay_min
    from latest_bottlenecks join detectors using (detector_id)
    where probability >= 0.5
    order by delay_min desc limit 3
""")

# The times in a query's result are already in the network's time zone.
for queue in queues.itertuples():
    print(
        f"{queue.road} {queue.direction} at km {queue.position_km:.1f}, "
        f"{queue.starts_at:%H:%M} to {queue.ends_at:%H:%M}: "
        f"up to {queue.queue_km:.1f} km and {queue.delay_min:.0f} minutes"
    )
