image: billing:1.0.0
# weir starts before the application, and stops after it. It needs Kubernetes 1.29.
nativeSidecar: false
weir:
  mode: sidecar
  config:
    kafka:
      brokers: kafka:9092
    temporal:
      address: temporal-frontend:7233
    routes:
      orders:
        topics: [orders]
        accumulator:
          clock: log
          activity: {name: process, task_queue: billing}
