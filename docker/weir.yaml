kafka:
  brokers: kafka:19092
temporal:
  address: temporal:7233
http:
  listen: 0.0.0.0:9464
routes:
  orders:
    topics: [orders]
    group_key: value.order_id
    item_key: value.item_id
    accumulator: {clock: log}
mirrors:
  events:
    query: WorkflowType = 'weir.Accumulator'
    topic: orders.events
