# Only the bridge runs: the workflow is accumulator.py.
kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
http:
  listen: ${LISTEN:-127.0.0.1:9464}
routes:
  own-orders:
    topics: ${TOPIC:-orders}
    group_key: value.order_id
    item_key: value.item_id
    workflow:
      type: OrderAccumulator
      task_queue: orders
      id: "order-{group}"
      args: ["{group}", []]
    # The bridge times the windows, and its signals tell the workflow.
    accumulator: {clock: log, inactivity: 2s}
