{{- $scaling := .Values.autoscaling }}
{{- if ne $scaling.kind "none" }}
{{- if or (eq .Values.mode "sidecar") (not .Values.config.routes) }}
{{- fail "autoscaling follows a route's lag, so it needs config.routes and a Deployment" }}
{{- end }}
{{- $target := include "weir.deploymentName" (dict "root" . "role" (ternary "bridge" "all" (eq .Values.mode "split"))) }}
{{- if eq $scaling.kind "hpa" }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $target }}
  labels: {{- include "weir.labels" . | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $target }}}
  minReplicas: {{ $scaling.minReplicas }}
  maxReplicas: {{ $scaling.maxReplicas }}
  metrics:
    - type: Pods
      pods:
        metric: {name: weir_lag_records}
        target: {type: AverageValue, averageValue: {{ int64 $scaling.lagPerReplica | quote }}}
{{- else }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ $target }}
  labels: {{- include "weir.labels" . | nindent 4 }}
spec:
  scaleTargetRef: {name: {{ $target }}}
  minReplicaCount: {{ $scaling.minReplicas }}
  maxReplicaCount: {{ $scaling.maxReplicas }}
  triggers:
    {{- $brokers := dig "kafka" "brokers" "" .Values.config | required "KEDA needs config.kafka.brokers" }}
    {{- range $name, $route := .Values.config.routes }}
    {{- /* With no topic, as for a pattern, KEDA follows all that the group has offsets for. */}}
    {{- range default "" $route.topics | join "," | nospace | splitList "," }}
    - type: kafka
      metadata:
        bootstrapServers: {{ join "," $brokers | nospace | quote }}
        consumerGroup: {{ $route.consumer_group | default (printf "weir-%s" $name) | quote }}
        {{- with . }}
        topic: {{ quote . }}
        {{- end }}
        lagThreshold: {{ int64 $scaling.lagPerReplica | quote }}
        offsetResetPolicy: earliest
      {{- with $scaling.kedaAuthentication }}
      authenticationRef: {name: {{ quote . }}}
      {{- end }}
    {{- end }}
    {{- end }}
{{- end }}
{{- end }}
