{{- $weir := .Subcharts.weir }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: billing
spec:
  selector:
    matchLabels: {app: billing}
  template:
    metadata:
      labels:
        app: billing
        {{- /* These let weir's Service and ServiceMonitor find the pod. */}}
        {{- include "weir.selectorLabels" $weir | nindent 8 }}
      annotations:
        checksum/weir: {{ include "weir.checksum" $weir }}
    spec:
      {{- /* A native sidecar's time to stop begins when the application has stopped. */}}
      terminationGracePeriodSeconds: {{ add (include "weir.gracePeriod" $weir) (ternary 30 0 .Values.nativeSidecar) }}
      {{- if .Values.nativeSidecar }}
      initContainers: {{- include "weir.nativeSidecar" $weir | nindent 8 }}
      {{- end }}
      containers:
        - name: billing
          image: {{ .Values.image }}
          imagePullPolicy: IfNotPresent
          securityContext: {{- toYaml $weir.Values.securityContext | nindent 12 }}
        {{- if not .Values.nativeSidecar }}
        {{- include "weir.sidecar" $weir | nindent 8 }}
        {{- end }}
      volumes: {{- include "weir.volumes" $weir | nindent 8 }}
