# One topic of created, paid and shipped events. The workflow is order.py.
kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
http:
  listen: ${LISTEN:-127.0.0.1:9464}
routes:
  order-events:
    topics: ${TOPIC:-order-events}
    group_key: value.order_id
    workflow: {type: OrderLifeCycle, task_queue: orders, id: "order-{group}"}
    signal: {format: item}
    cases:
      - when: {value.type: created}
        delivery: start
        item_value: {id: value.order_id, total: value.total}
      - when: {value.type: paid}
        delivery: signal
        signal: {name: pay}
        item_value: value.amount
      - when: {value.type: shipped}
        delivery: signal
        signal: {name: ship}
        item_value: value.carrier
