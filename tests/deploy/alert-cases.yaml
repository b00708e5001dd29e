# Each alert is quiet at first, and then fires. Values are a minute apart.
#   promtool test rules tests/deploy/alert-cases.yaml
rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'roadcast_database_up{job="roadcast",pod="a"}', values: 1x20}
    alert_rule_test:
      - {alertname: RoadcastMetricsMissing, eval_time: 20m}
      - alertname: RoadcastMetricsMissing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: critical}
            exp_annotations: {summary: "Roadcast gives no metrics, so its other alerts are silent."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_database_up{job="roadcast",pod="a"}', values: 1x20 0x20}
    alert_rule_test:
      - {alertname: RoadcastDatabaseDown, eval_time: 23m}
      - alertname: RoadcastDatabaseDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: critical}
            exp_annotations: {summary: "Roadcast cannot reach PostgreSQL."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_database_up{job="roadcast",pod="a"}', values: 1x180}
      - {series: 'roadcast_forecast_age_seconds{job="roadcast",pod="a"}', values: 60x90}
    alert_rule_test:
      - {alertname: RoadcastNoForecast, eval_time: 90m}
      - alertname: RoadcastNoForecast
        eval_time: 170m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning}
            exp_annotations: {summary: "Roadcast holds no forecast at all."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_forecast_age_seconds{job="roadcast",pod="a"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: RoadcastForecastOld, eval_time: 15m}
      - alertname: RoadcastForecastOld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: critical}
            exp_annotations: {summary: "The newest forecast is 25m 0s old."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_demand_forecast_stale{job="roadcast",pod="a"}', values: 1x70}
      - {series: 'roadcast_sections{job="roadcast",pod="a",region="north"}', values: 4x30}
    alert_rule_test:
      - {alertname: RoadcastDemandForecastStale, eval_time: 30m}
      - alertname: RoadcastDemandForecastStale
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: critical}
            exp_annotations: {summary: "The O-D forecast is overdue, or was made from old trips."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_data_age_seconds{job="roadcast",pod="a"}', values: 0+60x90}
      - {series: 'roadcast_sections_stale{job="roadcast",pod="a",region="north"}', values: 0x70 2x20}
    alert_rule_test:
      - {alertname: RoadcastDataOld, eval_time: 60m}
      - alertname: RoadcastDataOld
        eval_time: 80m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: critical}
            exp_annotations: {summary: "The newest reading is 1h 20m 0s old."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_sections_stale{job="roadcast",pod="a",region="north"}', values: 0x20 2x30}
    alert_rule_test:
      - {alertname: RoadcastSectionsStale, eval_time: 30m}
      - alertname: RoadcastSectionsStale
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, region: north}
            exp_annotations: {summary: "2 sections of north are forecast from old readings."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_sections_failed{job="roadcast",pod="a",region="north"}', values: 0x20 2x30}
    alert_rule_test:
      - {alertname: RoadcastSectionsFailing, eval_time: 30m}
      - alertname: RoadcastSectionsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, region: north}
            exp_annotations: {summary: "2 sections of north get no forecast."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_workers{job="roadcast",pod="a",region="north"}', values: 2x20 0x30}
    alert_rule_test:
      - {alertname: RoadcastRegionWithoutWorkers, eval_time: 30m}
      - alertname: RoadcastRegionWithoutWorkers
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, region: north}
            exp_annotations: {summary: "north has no workers, and others do its work."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_region_cycle_seconds{job="roadcast",pod="a",region="north"}', values: 9x30 180x30}
    alert_rule_test:
      - {alertname: RoadcastCycleSlow, eval_time: 30m}
      - alertname: RoadcastCycleSlow
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, region: north}
            exp_annotations: {summary: "A cycle takes 3m 0s in north."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_job_failing{job="roadcast",pod="a",job_name="cycle"}', values: 0x20 1x30}
    alert_rule_test:
      - {alertname: RoadcastJobFailing, eval_time: 30m}
      - alertname: RoadcastJobFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, job_name: cycle}
            exp_annotations: {summary: "The last cycle failed."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_job_success_age_seconds{job="roadcast",pod="a",job_name="daily"}', values: 0+60x1900}
    alert_rule_test:
      - {alertname: RoadcastDailyOverdue, eval_time: 25h}
      - alertname: RoadcastDailyOverdue
        eval_time: 31h
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, job_name: daily}
            exp_annotations: {summary: "The daily job last succeeded 1d 7h 0m 0s ago."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_files_refused_total{job="roadcast",pod="a"}', values: 3x90 4x10}
    alert_rule_test:
      - {alertname: RoadcastFilesRefused, eval_time: 90m}
      - alertname: RoadcastFilesRefused
        eval_time: 95m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning}
            exp_annotations: {summary: "Files of the inbox were refused in the last hour."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_rows_kept_total{job="roadcast",pod="a"}', values: 0+100x180}
      - {series: 'roadcast_rows_rejected_total{job="roadcast",pod="a"}', values: 0+1x90 100+20x90}
    alert_rule_test:
      - {alertname: RoadcastRowsRejected, eval_time: 90m}
      - alertname: RoadcastRowsRejected
        eval_time: 150m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning}
            exp_annotations: {summary: "More than one row is rejected for every twenty that are kept."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_chunks_damaged_total{job="roadcast",pod="a"}', values: 0x20 1x10}
    alert_rule_test:
      - {alertname: RoadcastChunksDamaged, eval_time: 20m}
      - alertname: RoadcastChunksDamaged
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning}
            exp_annotations: {summary: "Damaged history was found in the store."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_mae_kmh{job="roadcast",pod="a",horizon_min="15",method="weekly"}', values: 5x3600}
      - {series: 'roadcast_mae_kmh{job="roadcast",pod="a",horizon_min="15",method="boosted"}', values: 3x1800 6x1800}
    alert_rule_test:
      - {alertname: RoadcastWorseThanBaseline, eval_time: 40h}
      - alertname: RoadcastWorseThanBaseline
        eval_time: 58h
        exp_alerts:
          - exp_labels: {job: roadcast, severity: warning, horizon_min: "15"}
            exp_annotations: {summary: "For two days, forecasts 15 minutes ahead have been worse than the weekly baseline."}
  - interval: 1m
    input_series:
      - {series: 'roadcast_feed_failing{job="roadcast",pod="a",feed="city"}', values: 0x20 1x20}
    alert_rule_test:
      - {alertname: RoadcastFeedFailing, eval_time: 25m}
      - alertname: RoadcastFeedFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: roadcast, feed: city, severity: warning}
            exp_annotations: {summary: "The feed city is failing."}
