{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "weir.fullname" $ }}
  labels: {{- include "weir.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "weir.selectorLabels" $ | nindent 6 }}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  {{- /* An empty `from` would admit everyone. */}}
  {{- with .ingressFrom }}
  ingress:
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: weir-http}]
  {{- end }}
  {{- with .egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
