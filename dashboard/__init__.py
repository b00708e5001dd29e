"""The HTTP API, the web page, the reports and the metrics. Nothing here computes a forecast."""
