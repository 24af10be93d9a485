apiVersion: v1
kind: Service
metadata:
  name: {{ include "weir.fullname" . }}
  labels: {{- include "weir.labels" . | nindent 4 }}
spec:
  # The page and the metrics matter most when weir is not ready.
  publishNotReadyAddresses: true
  selector: {{- include "weir.selectorLabels" . | nindent 4 }}
  ports:
    - name: http
      port: {{ include "weir.port" . }}
      targetPort: weir-http
