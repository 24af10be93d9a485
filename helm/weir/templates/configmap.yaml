apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "weir.fullname" . }}
  labels: {{- include "weir.labels" . | nindent 4 }}
data:
  weir.yaml: | {{- toYaml .Values.config | nindent 4 }}
