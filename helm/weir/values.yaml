# weir's configuration, key for key.
config:
  http:
    listen: 0.0.0.0:9464

image:
  # Build docker/Dockerfile, push it to your registry, and name it here.
  repository: weir
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
fullnameOverride: ""

# combined: one Deployment runs all roles. split: one for each role that has work.
# sidecar: none, for a parent chart that includes the template weir.sidecar or weir.nativeSidecar.
mode: combined
replicas: 1
# By default the memory fits the roles, config.buffer and config.worker.memory.
resources: {}
# For mode: split. Each takes replicas and resources, in place of those above.
roles:
  bridge: {}
  worker: {}
  mirror: {}

# Names of existing Secrets. Each is mounted at /etc/weir/secrets/<kafka|temporal|registry>/,
# where config reads it as ${file:/etc/weir/secrets/kafka/password}. A rotated one needs no restart.
secrets:
  kafka: ""
  temporal: ""
  registry: ""

# By default config.drain and 20 seconds. It may not be less.
terminationGracePeriodSeconds: 0
podSecurityContext:
  fsGroup: 65532
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# Scales the Deployment that has the bridge. Replicas beyond the partitions have nothing to read.
autoscaling:
  # none; hpa, which needs weir_lag_records in the custom metrics API; or keda, which asks Kafka.
  kind: none
  minReplicas: 1
  maxReplicas: 4
  lagPerReplica: 50000
  # The name of a KEDA TriggerAuthentication.
  kedaAuthentication: ""

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
# A PrometheusRule. docs/runbook.md says what to do about each alert.
alerts:
  enabled: false
  labels: {}
# A CronJob that runs `weir audit` on all routes. Its alert needs kube-state-metrics.
audit:
  enabled: false
  schedule: "17 3 * * *"
  # How far back each run looks. Keep it longer than the time between two runs.
  last: 25h
  # Of calls to Temporal, in a second.
  rate: 100
  # By default 384 MiB of memory.
  resources: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # Peers that may reach the HTTP port. By default the pods of this namespace.
  ingressFrom:
    - podSelector: {}
  # Rules for Kafka, Temporal and the registry; DNS is added. With none, egress is not limited.
  egress: []

# Each constraint gets its Deployment's labelSelector.
topologySpreadConstraints: []
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
serviceAccountName: ""
# With create, the chart makes that account, by default under the release's name.
serviceAccount:
  create: false
  # Such as eks.amazonaws.com/role-arn.
  annotations: {}
podLabels: {}
podAnnotations: {}
extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []
# Whole manifests, which may hold templates.
extraObjects: []
