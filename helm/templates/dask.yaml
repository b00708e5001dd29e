{{- /* One file, so that the pods' checksum is of the very certificate that the Secret gets. */}}
{{- $name := include "roadcast.name" . }}
{{- $annotations := dict }}
{{- if and .Values.tls.enabled (not .Values.tls.existingSecret) }}
{{- $files := (lookup "v1" "Secret" .Release.Namespace (printf "%s-tls" $name)).data }}
{{- if not $files }}
{{- $authority := genCA (printf "%s-authority" $name) 3650 }}
{{- $signed := genSignedCert $name nil (list (printf "%s-scheduler" $name)) 3650 $authority }}
{{- $files = dict "ca.crt" (b64enc $authority.Cert) "tls.crt" (b64enc $signed.Cert) "tls.key" (b64enc $signed.Key) }}
{{- end }}
{{- $_ := set $annotations "checksum/tls" (get $files "tls.crt" | sha256sum) }}
apiVersion: v1
kind: Secret
metadata: {{- include "roadcast.metadata" (list . "tls") | nindent 2 }}
type: kubernetes.io/tls
data: {{- toYaml $files | nindent 2 }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "roadcast.metadata" (list . "scheduler") | nindent 2 }}
spec:
  selector: {{- include "roadcast.selector" (list . "scheduler") | nindent 4 }}
  ports:
    - {name: dask, port: 8786, targetPort: dask, appProtocol: tcp}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "roadcast.metadata" (list . "scheduler") | nindent 2 }}
spec:
  replicas: 1
  # Two schedulers at once would split the workers between them.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "roadcast.selector" (list . "scheduler") | nindent 6 }}
  template:
    {{- include "roadcast.pod" (dict
      "root" . "component" "scheduler" "values" .Values.scheduler "uses" (list "dask")
      "args" (list "scheduler" "--host" "0.0.0.0" "--port" "8786" "--health-port" "8787")
      "ports" (dict "dask" 8786 "health" 8787) "annotations" $annotations
    ) | nindent 4 }}

{{- $groups := list (dict "name" "spare" "own" .Values.spare "args" list) }}
{{- range $region, $own := .Values.regions }}
{{- /* Kubernetes would expand $(...) in an argument. */}}
{{- $groups = append $groups (dict
  "name" (printf "worker-%s" (include "roadcast.slug" $region)) "own" $own
  "args" (list "--region" (replace "$" "$$" $region))
) }}
{{- end }}
{{- $total := 0 }}
{{- range $groups }}
{{- $worker := mergeOverwrite (deepCopy $.Values.workerDefaults) .own }}
{{- $scaling := $worker.autoscaling }}
{{- $total = add $total $worker.replicas }}
{{- /* With no replicas there is no autoscaler either, so that a region can be turned off. */}}
{{- $scaled := and $scaling.enabled (gt (int $worker.replicas) 0) }}
{{- if or $worker.replicas .args }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "roadcast.metadata" (list $ "worker" .name) | nindent 2 }}
spec:
  {{- if not $scaled }}
  replicas: {{ $worker.replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "roadcast.selector" (list $ "worker") | nindent 6 }}
      roadcast/group: {{ .name }}
  template:
    {{- include "roadcast.pod" (dict
      "root" $ "component" "worker" "values" $worker "uses" (list "dask" "store")
      "args" (concat (list "worker") .args
        (list "--name" "$(POD_NAME)" "--host" "$(POD_IP)" "--port" "8788" "--health-port" "8787"))
      "env" (list
        (dict "name" "ROADCAST_CACHE_GB" "value" (toString $worker.cacheGb))
        (dict "name" "POD_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")))
        (dict "name" "POD_IP" "valueFrom" (dict "fieldRef" (dict "fieldPath" "status.podIP"))))
      "ports" (dict "dask" 8788 "health" 8787) "labels" (dict "roadcast/group" .name) "annotations" $annotations
    ) | nindent 4 }}
{{- end }}
{{- if $scaled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "roadcast.metadata" (list $ "worker" .name) | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}-{{ .name }}}
  minReplicas: {{ $worker.replicas }}
  maxReplicas: {{ max $worker.replicas $scaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $scaling.targetCpuPercent }}}
  behavior:
    # Workers idle between cycles, and each that goes takes its cache with it.
    scaleDown: {stabilizationWindowSeconds: 1800}
{{- end }}
{{- end }}
{{- if not $total }}
{{- fail "There would be no workers. Give a region some, as in --set regions.north.replicas=1, or set spare.replicas." }}
{{- end }}
