{{/*
The template of every pod. It takes a dictionary:
  root, component, args
  values        the part's resources and placement
  uses          which of "database", "store" and "dask" it is given; nothing else reaches it
  ports         by name; with "health" it is probed at /health, and with "http" as the dashboard
  restart       the restart policy, for jobs
  labels, annotations, env    more of each
*/}}
{{- define "roadcast.pod" -}}
{{- $all := .root.Values -}}
{{- $ports := .ports | default dict -}}
{{- $tls := and (has "dask" .uses) $all.tls.enabled -}}
{{- $claim := and (has "store" .uses) $all.store.existingClaim -}}
{{- $parameters := and (has "database" .uses) $all.parameters -}}
{{- $annotations := merge (dict) (.annotations | default dict) $all.podAnnotations -}}
{{- if $parameters }}{{ $_ := set $annotations "roadcast/parameters" $parameters }}{{ end -}}
metadata:
  labels:
    {{- $labels := include "roadcast.labels" (list .root .component) | fromYaml }}
    {{- merge $labels (.labels | default dict) $all.podLabels | toYaml | nindent 4 }}
  {{- with $annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  restartPolicy: {{ .restart | default "Always" }}
  automountServiceAccountToken: false
  # A Service named roadcast would set ROADCAST_PORT, which is a setting.
  enableServiceLinks: false
  securityContext: {{- toYaml $all.podSecurityContext | nindent 4 }}
  {{- with $all.serviceAccountName }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- with $all.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
  {{- with pick .values "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  containers:
    - name: {{ .component }}
      image: "{{ $all.image.repository }}:{{ $all.image.tag | default .root.Chart.AppVersion }}"
      imagePullPolicy: {{ $all.image.pullPolicy }}
      {{- /* A command would replace the image's tini, and as process 1 a job would ignore SIGTERM. */}}
      args: {{ toJson .args }}
      env:
        {{- range $name, $value := include "roadcast.variables" . | fromYaml }}
        - {name: {{ $name }}, value: {{ quote $value }}}
        {{- end }}
        {{- if has "database" .uses }}
        - name: ROADCAST_DATABASE_URL
          valueFrom:
            secretKeyRef: {name: {{ quote $all.database.existingSecret }}, key: {{ quote $all.database.key }}}
        {{- end }}
        {{- with concat (.env | default list) $all.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- if and (has "store" .uses) $all.store.existingSecret }}
      envFrom:
        - secretRef: {name: {{ quote $all.store.existingSecret }}}
      {{- end }}
      {{- if $ports }}
      ports:
        {{- range $name, $port := $ports }}
        - {name: {{ $name }}, containerPort: {{ $port }}}
        {{- end }}
      {{- $port := ternary "http" "health" (hasKey $ports "http") }}
      {{- $alive := ternary "/healthz" "/health" (hasKey $ports "http") }}
      startupProbe:
        httpGet: {path: {{ $alive }}, port: {{ $port }}}
        periodSeconds: 3
        timeoutSeconds: 3
        failureThreshold: 100
      livenessProbe:
        httpGet: {path: {{ $alive }}, port: {{ $port }}}
        periodSeconds: 20
        timeoutSeconds: 10
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: {{ ternary "/readyz" "/health" (hasKey $ports "http") }}, port: {{ $port }}}
        timeoutSeconds: 10
        failureThreshold: 6
      {{- end }}
      resources: {{- toYaml .values.resources | nindent 8 }}
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        {{- if $tls }}
        - {name: tls, mountPath: /etc/roadcast/tls, readOnly: true}
        {{- end }}
        {{- if $parameters }}
        - {name: home, mountPath: /etc/roadcast/home, readOnly: true}
        {{- end }}
        {{- if $claim }}
        - {name: data, mountPath: /data}
        {{- end }}
        {{- with $all.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - {name: tmp, emptyDir: {}}
    {{- if $tls }}
    - name: tls
      secret:
        secretName: {{ $all.tls.existingSecret | default (printf "%s-tls" (include "roadcast.name" .root)) | quote }}
        defaultMode: 288  # 0440
    {{- end }}
    {{- if $parameters }}
    {{- /* Unlike a ConfigMap, an annotation is there for the pre-install hook, and rolls the pods when it changes. */}}
    - name: home
      downwardAPI:
        items:
          - path: roadcast.toml
            fieldRef: {fieldPath: "metadata.annotations['roadcast/parameters']"}
    {{- end }}
    {{- if $claim }}
    - name: data
      persistentVolumeClaim: {claimName: {{ quote $claim }}}
    {{- end }}
    {{- with $all.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{/* A pod's plain variables. Workers get few, since restarting one empties its cache. */}}
{{- define "roadcast.variables" -}}
{{- $all := .root.Values -}}
NUMBA_CACHE_DIR: /tmp/numba
ROADCAST_HOME: /etc/roadcast/home
ROADCAST_LOG_FORMAT: {{ $all.settings.logFormat }}
{{- if eq .component "worker" }}
{{- /* Read as a process starts. Otherwise the allocator hands back, and faults in again, every array of a task. */}}
MALLOC_TRIM_THRESHOLD_: "25165824"
MALLOC_MMAP_THRESHOLD_: "12582912"
NUMBA_NUM_THREADS: "1"
POLARS_MAX_THREADS: "1"
{{- end }}
{{- if has "database" .uses }}
{{- range $name, $value := omit $all.settings "logFormat" }}
ROADCAST_{{ snakecase $name | upper }}: {{ quote $value }}
{{- end }}
{{- with $all.inbox }}
ROADCAST_INBOX: {{ quote . }}
{{- end }}
{{- end }}
{{- if has "store" .uses }}
ROADCAST_STORE_URL: {{ quote $all.store.url }}
{{- with $all.store.endpoint }}
AWS_ENDPOINT_URL: {{ quote . }}
{{- end }}
{{- with $all.store.region }}
AWS_DEFAULT_REGION: {{ quote . }}
{{- end }}
{{- end }}
{{- if has "dask" .uses }}
{{- if $all.tls.enabled }}
ROADCAST_TLS_FOLDER: /etc/roadcast/tls
{{- end }}
{{- if ne .component "scheduler" }}
ROADCAST_SCHEDULER: {{ ternary "tls" "tcp" $all.tls.enabled }}://{{ include "roadcast.name" .root }}-scheduler:8786
{{- end }}
{{- end }}
{{- end }}
