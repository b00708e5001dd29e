{{- $metadata := include "roadcast.metadata" (list . "monitoring") | fromYaml }}
{{- $_ := merge $metadata.labels .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "roadcast.selector" (list . "dashboard") | nindent 6 }}
  endpoints:
    - {port: http, path: /metrics, interval: 60s, scrapeTimeout: 30s}
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
{{- /* The operator names a job after its Service. */}}
{{- $release := printf `namespace="%s", job="%s-dashboard"` .Release.Namespace (include "roadcast.name" .) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- toYaml $metadata | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | replace `job="roadcast"` $release | fromYaml | toYaml | nindent 2 }}
{{- end }}
