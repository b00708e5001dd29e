apiVersion: v2
name: roadcast
description: Freeway speed and travel-time forecasts, six hours ahead, every five minutes
type: application
version: 0.1.0
appVersion: 0.1.0
# CronJobs have had a time zone since 1.27.
kubeVersion: ">=1.27.0-0"
