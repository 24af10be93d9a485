{{- define "weir.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) -}}
{{- default $name .Values.fullnameOverride | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{/* A CronJob's name has at most 52 characters. */}}
{{- define "weir.auditName" -}}
{{- include "weir.fullname" . | trunc 46 | trimSuffix "-" }}-audit
{{- end -}}

{{- define "weir.serviceAccountName" -}}
{{- .Values.serviceAccountName | default (ternary (include "weir.fullname" .) "" (not (empty (.Values.serviceAccount).create))) -}}
{{- end -}}

{{/* These take a dict of root and role. The role "all" is the one Deployment of mode: combined. */}}
{{- define "weir.deploymentName" -}}
{{- include "weir.fullname" .root }}{{ if ne .role "all" }}-{{ .role }}{{ end -}}
{{- end -}}

{{- define "weir.roleLabels" -}}
{{ include "weir.selectorLabels" .root }}
app.kubernetes.io/component: {{ .role }}
{{- end -}}

{{- define "weir.selectorLabels" -}}
app.kubernetes.io/name: weir
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "weir.labels" -}}
{{ include "weir.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}
