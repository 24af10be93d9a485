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
      terminationGracePeriodSeconds: {{ include "weir.gracePeriod" $weir }}
      containers:
        - name: billing
          image: {{ .Values.image }}
        {{- include "weir.sidecar" $weir | nindent 8 }}
      volumes: {{- include "weir.volumes" $weir | nindent 8 }}
