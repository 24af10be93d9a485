autoscaling: {kind: hpa}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
alerts: {enabled: true}
audit: {enabled: true}
dashboard: {enabled: true}
networkPolicy:
  enabled: true
  egress:
    - ports: [{port: 9092}, {port: 7233}]
topologySpreadConstraints:
  - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
imagePullSecrets: [{name: pull}]
nodeSelector: {pool: data}
tolerations: [{key: data, operator: Exists}]
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - {weight: 1, podAffinityTerm: {topologyKey: kubernetes.io/hostname}}
priorityClassName: high
serviceAccountName: weir
podLabels: {team: payments}
podAnnotations: {owner: payments}
extraEnv: [{name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://collector:4318"}]
extraEnvFrom: [{secretRef: {name: more}}]
extraVolumes: [{name: schemas, configMap: {name: schemas}}]
extraVolumeMounts: [{name: schemas, mountPath: /schemas}]
extraObjects:
  - apiVersion: v1
    kind: ConfigMap
    metadata: {name: "{{ .Release.Name }}-schemas"}
config:
  routes:
    orders:
      topics: [orders]
