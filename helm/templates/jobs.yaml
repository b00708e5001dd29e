{{- range $key, $place := dict "store.url" .Values.store.url "inbox" .Values.inbox "network" .Values.network "history" .Values.history }}
{{- if and (hasPrefix "/" $place) (not $.Values.store.existingClaim) }}
{{- fail (printf "%s is a folder, which needs a volume. Set store.existingClaim, or give an s3:// prefix." $key) }}
{{- end }}
{{- end }}
{{- $init := list "init" }}
{{- with .Values.network }}{{ $init = append $init . }}{{ end }}
{{- $init = concat $init (list "--timezone" .Values.timezone) }}
{{- with .Values.country }}{{ $init = concat $init (list "--country" .) }}{{ end }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "roadcast.metadata" (list . "migrate") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  activeDeadlineSeconds: {{ int .Values.loading.activeDeadlineSeconds }}
  template:
    {{- include "roadcast.pod" (dict
      "root" . "component" "migrate" "values" .Values.loading "uses" (list "database" "store")
      "args" $init "restart" "Never"
    ) | nindent 4 }}

{{- $jobs := list (dict "name" "daily" "args" (list "daily") "values" .Values.daily "uses" (list "database" "store" "dask")
    "schedule" .Values.daily.schedule "zone" .Values.timezone
    "startWithinS" 43200 "limitS" .Values.daily.activeDeadlineSeconds "retries" 4)
}}
{{- if .Values.cycle.enabled }}
{{- /* Cycles are timed in UTC, which has no hour to skip. Their limit leaves 150 s to start, ingest and publish. */}}
{{- $jobs = append $jobs (dict "name" "cycle" "args" (list "cycle" "--at" "now" "--wait") "values" .Values.cycle
    "uses" (list "database" "store" "dask") "schedule" "*/5 * * * *" "zone" "Etc/UTC"
    "startWithinS" 180 "limitS" (add .Values.settings.lateS .Values.settings.deadlineS 150) "retries" 1)
}}
{{- end }}
{{- if .Values.demand.enabled }}
{{- $jobs = append $jobs (dict "name" "demand" "args" (list "demand" "forecast" "--at" "now" "--wait") "values" .Values.demand
    "uses" (list "database" "store" "dask") "schedule" .Values.demand.schedule "zone" .Values.timezone
    "startWithinS" 600 "limitS" .Values.demand.activeDeadlineSeconds "retries" 1)
}}
{{- end }}
{{- with .Values.history }}
{{- /* Only a pattern for `kubectl create job --from`. */}}
{{- $jobs = append $jobs (dict "name" "history" "args" (list "ingest" .) "values" $.Values.loading "uses" (list "database" "store")
    "schedule" "@yearly" "zone" "Etc/UTC" "suspend" true
    "startWithinS" 60 "limitS" $.Values.loading.activeDeadlineSeconds "retries" 1)
}}
{{- end }}
{{- range $jobs }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- include "roadcast.metadata" (list $ .name) | nindent 2 }}
spec:
  schedule: {{ quote .schedule }}
  timeZone: {{ quote .zone }}
  {{- /* Otherwise left out, so that Helm does not contend for it with `kubectl patch`. */}}
  {{- if .suspend }}
  suspend: true
  {{- end }}
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: {{ .startWithinS }}
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 3
  jobTemplate:
    metadata:
      labels: {{- include "roadcast.labels" (list $ .name) | nindent 8 }}
    spec:
      backoffLimit: {{ .retries }}
      activeDeadlineSeconds: {{ int .limitS }}
      template:
        {{- include "roadcast.pod" (dict
          "root" $ "component" .name "values" .values "uses" .uses "args" .args "restart" "Never"
        ) | nindent 8 }}
{{- end }}
