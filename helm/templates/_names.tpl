{{/* Short enough for a CronJob's name, which may have 52 characters. */}}
{{- define "roadcast.name" -}}
{{- $name := ternary .Release.Name (printf "%s-roadcast" .Release.Name) (contains "roadcast" .Release.Name) -}}
{{- $name | replace "." "-" | trunc 40 | trimAll "-" -}}
{{- end }}

{{/* A region's name as a DNS label. A name that had to change gets a hash, so that no two collide. */}}
{{- define "roadcast.slug" -}}
{{- $slug := regexReplaceAll "[^a-z0-9]+" (lower .) "-" | trunc 30 | trimAll "-" -}}
{{- ternary $slug (printf "%s-%s" $slug (sha256sum . | trunc 8) | trimPrefix "-") (eq $slug .) -}}
{{- end }}

{{- define "roadcast.release" -}}
app.kubernetes.io/name: roadcast
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes (list $ COMPONENT), as do the next two. */}}
{{- define "roadcast.selector" -}}
{{ include "roadcast.release" (first .) }}
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "roadcast.labels" -}}
{{- $root := first . -}}
{{ include "roadcast.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* A third item ends the name in place of the component. It ends with the labels, so that more can follow. */}}
{{- define "roadcast.metadata" -}}
{{- $root := first . -}}
name: {{ include "roadcast.name" $root }}-{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "roadcast.labels" . | nindent 2 }}
{{- end }}
