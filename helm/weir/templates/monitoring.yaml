{{- $name := include "weir.fullname" . }}
{{- $selector := printf "namespace=%q, service=%q" .Release.Namespace $name }}
{{- $audit := printf "namespace=%q, cronjob=%q" .Release.Namespace (include "weir.auditName" .) }}
{{- $labels := include "weir.labels" . | fromYaml }}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  labels: {{- merge dict $labels .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "weir.selectorLabels" . | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{- merge dict $labels .Values.alerts.labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "files/alerts.yaml" | replace "CRONJOB" $audit | replace "SELECTOR" $selector | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
{{- $panels := list }}
{{- range $index, $panel := .Files.Get "files/panels.yaml" | replace "SELECTOR" $selector | fromYamlArray }}
{{- $panels = append $panels (dict
  "id" (add1 $index) "type" "timeseries" "title" $panel.title
  "datasource" (dict "type" "prometheus" "uid" "${datasource}")
  "gridPos" (dict "w" 8 "h" 8 "x" (mul 8 (mod $index 3)) "y" (mul 8 (div $index 3)))
  "fieldConfig" (dict "defaults" (dict "unit" (default "short" $panel.unit)))
  "targets" (list (dict "refId" "A" "expr" $panel.expr))) }}
{{- end }}
{{- $variables := dict "list" (list (dict "name" "datasource" "type" "datasource" "query" "prometheus")) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-grafana
  labels: {{- merge dict $labels .Values.dashboard.labels | toYaml | nindent 4 }}
data:
  {{ $name }}.json: | {{- dict "title" (printf "%s / %s" .Release.Namespace $name) "schemaVersion" 39 "refresh" "30s" "templating" $variables "panels" $panels | toPrettyJson | nindent 4 }}
{{- end }}
