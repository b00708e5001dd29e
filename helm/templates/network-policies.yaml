{{- define "roadcast.parts" -}}
matchLabels: {{- include "roadcast.release" (first .) | nindent 2 }}
matchExpressions:
  - {key: app.kubernetes.io/component, operator: In, values: {{ rest . | toJson }}}
{{- end }}

{{- define "roadcast.outside" -}}
- ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
{{ toYaml .Values.networkPolicy.egress }}
{{- end }}

{{- if .Values.networkPolicy.enabled }}
{{- $dask := include "roadcast.parts" (list . "scheduler" "worker" "cycle" "demand" "daily") }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "roadcast.metadata" (list . "closed") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "roadcast.release" . | nindent 6 }}
  {{- if .Values.networkPolicy.egress }}
  policyTypes: [Ingress, Egress]
  egress: {{- include "roadcast.outside" . | nindent 4 }}
  {{- else }}
  policyTypes: [Ingress]
  {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "roadcast.metadata" (list . "dask") | nindent 2 }}
spec:
  podSelector: {{- $dask | nindent 4 }}
  ingress:
    - ports: [{port: 8786}, {port: 8788}]
      from:
        - podSelector: {{- $dask | nindent 12 }}
  {{- if .Values.networkPolicy.egress }}
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 8786}, {port: 8788}]
      to:
        - podSelector: {{- $dask | nindent 12 }}
  {{- else }}
  policyTypes: [Ingress]
  {{- end }}
{{- /* An empty list of peers would admit everyone. */}}
{{- with .Values.networkPolicy.dashboardFrom }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "roadcast.metadata" (list $ "dashboard") | nindent 2 }}
spec:
  podSelector: {{- include "roadcast.parts" (list $ "dashboard") | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8000}]
      from: {{- toYaml . | nindent 8 }}
{{- end }}
{{- if .Values.networkPolicy.egress }}
---
# The migration runs before the policies above are made or changed.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "roadcast.metadata" (list . "migrate") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  podSelector: {{- include "roadcast.parts" (list . "migrate") | nindent 4 }}
  policyTypes: [Ingress, Egress]
  egress: {{- include "roadcast.outside" . | nindent 4 }}
{{- end }}
{{- end }}
