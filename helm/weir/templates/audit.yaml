{{- if (.Values.audit).enabled }}
{{- $labels := merge (include "weir.roleLabels" (dict "root" . "role" "audit") | fromYaml) .Values.podLabels }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "weir.auditName" . }}
  labels: {{- include "weir.labels" . | nindent 4 }}
spec:
  schedule: {{ .Values.audit.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # What an audit has found, a second try finds again.
      backoffLimit: 0
      template:
        metadata:
          labels: {{- toYaml $labels | nindent 12 }}
          {{- with .Values.podAnnotations }}
          annotations: {{- toYaml . | nindent 12 }}
          {{- end }}
        spec:
          {{- include "weir.podBase" . | nindent 10 }}
          restartPolicy: Never
          containers:
            {{- include "weir.containerBase" . | nindent 12 }}
              args: [audit, --last, {{ .Values.audit.last | quote }}, --rate, "{{ int .Values.audit.rate }}"]
              resources: {{- .Values.audit.resources | default (fromYaml "{requests: {cpu: 100m, memory: 384Mi}, limits: {memory: 384Mi}}") | toYaml | nindent 16 }}
{{- end }}
