apiVersion: v1
kind: Pod
metadata:
  name: {{ include "weir.fullname" . }}-check
  labels: {{- merge (include "weir.roleLabels" (dict "root" . "role" "check") | fromYaml) .Values.podLabels | toYaml | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "weir.podBase" . | nindent 2 }}
  restartPolicy: Never
  containers:
    {{- include "weir.containerBase" . | nindent 4 }}
      args: [check, --config, /etc/weir/config/weir.yaml]
      resources:
        requests: {cpu: 50m, memory: 128Mi}
        limits: {memory: 128Mi}
