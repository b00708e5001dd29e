# Prometheus rules for a scrape job named "roadcast". Each has an entry in docs/runbook.md.
# The file lies in the chart, which cannot read outside itself; deploy/alerts.yaml is a link to it.
# Every dashboard reports the same figures, so `without (instance, pod)` makes one alert of them.
groups:
  - name: roadcast
    rules:
      - alert: RoadcastMetricsMissing
        expr: absent(roadcast_database_up{job="roadcast"})
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Roadcast gives no metrics, so its other alerts are silent.
      - alert: RoadcastDatabaseDown
        expr: max without (instance, pod) (roadcast_database_up{job="roadcast"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Roadcast cannot reach PostgreSQL.
      - alert: RoadcastNoForecast
        expr: >-
          max without (instance, pod) (roadcast_database_up{job="roadcast"}) == 1
          unless max without (instance, pod) (roadcast_forecast_age_seconds{job="roadcast"})
          unless max without (instance, pod) (roadcast_demand_forecast_stale{job="roadcast"})
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Roadcast holds no forecast at all.
      - alert: RoadcastForecastOld
        expr: max without (instance, pod) (roadcast_forecast_age_seconds{job="roadcast"}) > 900
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The newest forecast is {{ $value | humanizeDuration }} old.
      - alert: RoadcastDemandForecastStale
        # Beside detectors, old demand may be there only to be studied.
        expr: >-
          max without (instance, pod) (roadcast_demand_forecast_stale{job="roadcast"}) == 1
          unless max without (instance, pod, region) (roadcast_sections{job="roadcast"})
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The O-D forecast is overdue, or was made from old trips.
      - alert: RoadcastDataOld
        # Staleness allows for the step of the source: an hourly one is not late after half an hour.
        expr: >-
          max without (instance, pod) (roadcast_data_age_seconds{job="roadcast"}) > 1800
          and max without (instance, pod, region) (roadcast_sections_stale{job="roadcast"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The newest reading is {{ $value | humanizeDuration }} old.
      - alert: RoadcastSectionsStale
        expr: max without (instance, pod) (roadcast_sections_stale{job="roadcast"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sections of {{ $labels.region }} are forecast from old readings."
      - alert: RoadcastSectionsFailing
        expr: max without (instance, pod) (roadcast_sections_failed{job="roadcast"}) > 0
        for: 12m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sections of {{ $labels.region }} get no forecast."
      - alert: RoadcastRegionWithoutWorkers
        expr: max without (instance, pod) (roadcast_workers{job="roadcast"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.region }} has no workers, and others do its work."
      - alert: RoadcastCycleSlow
        expr: max without (instance, pod) (roadcast_region_cycle_seconds{job="roadcast"}) > 120
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: A cycle takes {{ $value | humanizeDuration }} in {{ $labels.region }}.
      - alert: RoadcastJobFailing
        expr: max without (instance, pod) (roadcast_job_failing{job="roadcast"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The last {{ $labels.job_name }} failed.
      - alert: RoadcastFeedFailing
        expr: max without (instance, pod) (roadcast_feed_failing{job="roadcast"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The feed {{ $labels.feed }} is failing.
      - alert: RoadcastDailyOverdue
        expr: >-
          max without (instance, pod) (roadcast_job_success_age_seconds{job="roadcast", job_name="daily"})
          > 30 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The daily job last succeeded {{ $value | humanizeDuration }} ago.
      - alert: RoadcastFilesRefused
        expr: max without (instance, pod) (increase(roadcast_files_refused_total{job="roadcast"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Files of the inbox were refused in the last hour.
      - alert: RoadcastRowsRejected
        expr: >-
          max without (instance, pod) (increase(roadcast_rows_rejected_total{job="roadcast"}[1h]))
          > 0.05 * max without (instance, pod) (increase(roadcast_rows_kept_total{job="roadcast"}[1h]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than one row is rejected for every twenty that are kept.
      - alert: RoadcastChunksDamaged
        expr: max without (instance, pod) (increase(roadcast_chunks_damaged_total{job="roadcast"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Damaged history was found in the store.
      - alert: RoadcastWorseThanBaseline
        expr: >-
          max without (instance, pod, method)
          (roadcast_mae_kmh{job="roadcast", horizon_min="15", method!~"weekly|persistence"})
          > max without (instance, pod, method)
          (roadcast_mae_kmh{job="roadcast", horizon_min="15", method="weekly"})
        for: 26h
        labels: {severity: warning}
        annotations:
          summary: For two days, forecasts 15 minutes ahead have been worse than the weekly baseline.
