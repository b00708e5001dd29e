{{- $dashboard := .Values.dashboard }}
{{- $env := list }}
{{- with $dashboard.apiToken.existingSecret }}
{{- $secret := dict "secretKeyRef" (dict "name" . "key" $dashboard.apiToken.key) }}
{{- $env = list (dict "name" "ROADCAST_API_TOKEN" "valueFrom" $secret) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "roadcast.metadata" (list . "dashboard") | nindent 2 }}
spec:
  replicas: {{ $dashboard.replicas }}
  selector:
    matchLabels: {{- include "roadcast.selector" (list . "dashboard") | nindent 6 }}
  template:
    {{- include "roadcast.pod" (dict
      "root" . "component" "dashboard" "values" $dashboard "uses" (list "database" "store")
      "args" (list "dashboard" "--host" "0.0.0.0" "--port" "8000") "ports" (dict "http" 8000) "env" $env
    ) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "roadcast.metadata" (list . "dashboard") | nindent 2 }}
spec:
  type: {{ $dashboard.service.type }}
  selector: {{- include "roadcast.selector" (list . "dashboard") | nindent 4 }}
  ports:
    - {name: http, port: {{ $dashboard.service.port }}, targetPort: http}
{{- with $dashboard.ingress }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "roadcast.metadata" (list $ "dashboard") | nindent 2 }}
  annotations: {{- toYaml .annotations | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .tlsSecret }}
  tls:
    - {hosts: [{{ quote .host }}], secretName: {{ quote .tlsSecret }}}
  {{- end }}
  rules:
    - host: {{ required "An Ingress needs dashboard.ingress.host." .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "roadcast.name" $ }}-dashboard, port: {name: http}}
{{- end }}
{{- end }}
