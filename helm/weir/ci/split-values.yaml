mode: split
roles:
  bridge: {replicas: 3}
  worker:
    resources:
      limits: {memory: 2Gi}
secrets: {kafka: kafka-user, temporal: temporal-key, registry: registry-user}
autoscaling: {kind: keda, kedaAuthentication: kafka-user}
podDisruptionBudget: {enabled: true}
config:
  buffer: 1GiB
  drain: 1m 30s
  kafka:
    brokers: [kafka-0:9093, kafka-1:9093]
    properties:
      security.protocol: SASL_SSL
      sasl.mechanism: SCRAM-SHA-512
      sasl.username: weir
      sasl.password: ${file:/etc/weir/secrets/kafka/password}
  temporal:
    address: temporal-frontend:7233
    api_key: ${file:/etc/weir/secrets/temporal/api-key}
  routes:
    orders:
      topics: orders, refunds
  mirrors:
    events:
      query: WorkflowType = 'weir.Accumulator'
      topic: orders.events
