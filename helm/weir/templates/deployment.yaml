{{- range $role := include "weir.deployedRoles" . | splitList " " | compact }}
{{- $context := dict "root" $ "role" $role }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "weir.deploymentName" $context }}
  labels: {{- include "weir.labels" $ | nindent 4 }}
spec:
  {{- if or (eq $.Values.autoscaling.kind "none") (has $role (list "worker" "mirror")) }}
  replicas: {{ dig $role "replicas" $.Values.replicas $.Values.roles }}
  {{- end }}
  selector:
    matchLabels: {{- include "weir.roleLabels" $context | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "weir.roleLabels" $context | fromYaml) $.Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- merge (dict "checksum/config" (include "weir.checksum" $)) $.Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "weir.podBase" $ | nindent 6 }}
      terminationGracePeriodSeconds: {{ include "weir.gracePeriod" $ }}
      containers: {{- include "weir.container" $context | nindent 8 }}
      {{- with $.Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ merge (deepCopy .) (dict "labelSelector" (dict "matchLabels" (include "weir.roleLabels" $context | fromYaml))) | toJson }}
        {{- end }}
      {{- end }}
{{- if $.Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "weir.deploymentName" $context }}
  labels: {{- include "weir.labels" $ | nindent 4 }}
spec:
  maxUnavailable: {{ $.Values.podDisruptionBudget.maxUnavailable }}
  # An outage of Kafka or Temporal makes every pod unready, and must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "weir.roleLabels" $context | nindent 6 }}
{{- end }}
{{- end }}
