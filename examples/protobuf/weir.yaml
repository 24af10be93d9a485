# Protobuf events start and signal the workflow of ../go or ../java. Run weir from the repository's root.
kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
http:
  listen: ${LISTEN:-127.0.0.1:9464}
routes:
  order-events:
    topics: ${TOPIC:-order-events}
    format: protobuf
    schema: {file: examples/protobuf/order.proto}
    payload: protobuf
    group_key: value.order_id
    workflow:
      type: Order
      task_queue: billing
      id: "order-{group}"
      headers: {tenant: "{header.tenant}"}
    signal: {name: advance, format: item}
    cases:
      - when: {value.type: created}
        delivery: start
      - delivery: signal
