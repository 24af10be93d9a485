# Routes that compute with CEL. weir.test.yaml has their tests.
schema_registry: {url: "http://127.0.0.1:8081"}
routes:
  # Start a review for each order over 1,000.
  large-orders:
    topics: [orders]
    filter: value.amount > 1000
    group_key: value.id
    delivery: start
    workflow: {type: Review, task_queue: risk, id: "review-{group}"}

  # Group by customer, and keep the email address out of Temporal.
  customers:
    topics: [visits]
    let:
      customer: sha256(value.email.trim().lowerAscii())
    group_key: let.customer
    item_value: {page: value.page}
    workflow: {id: "customer-{group}"}
    accumulator: {clock: log}

  # Deliver an outbox's payload as an object, where it is JSON in a string.
  outbox:
    topics: [outbox]
    let:
      body: json(value.payload)
    group_key: let.body.order
    item_value: let.body
    workflow: {id: "outbox-{group}"}
    accumulator: {clock: log}

  # Choose a signal by the Avro record or the Protobuf message that an event is.
  payments:
    topics: [payments]
    format: avro
    group_key: value.order
    delivery: signal
    workflow: {id: "order-{group}"}
    signal: {format: item}
    cases:
      - {when: {schema.name: shop.Paid}, signal: {name: paid}}
      - {when: "schema.name == 'shop.Refunded' && value.total > 0", signal: {name: refunded}}

  # Pass only the Debezium updates that change a row's status, with a key from Kafka's `LongSerializer`.
  status-changes:
    topics: [shop.orders]
    key_format: integer
    filter: value.op == 'u' && value.before.status != value.after.status
    item_value: value.after
    workflow: {id: "status-{group}"}
    accumulator: {clock: log}

  # Group by a header that Event Hubs wrote. For one that Spring wrote as a JSON string, use `json` in place of `amqp`.
  devices:
    topics: [telemetry]
    let:
      device: amqp(header.device)
    group_key: let.device
    delivery: signal
    workflow: {id: "device-{group}"}
