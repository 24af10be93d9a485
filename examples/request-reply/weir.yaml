# Request and reply: a record starts a refund, and its outcome comes back on a topic with the request's header.
# The workflow is ../go/refund.go. One account's refunds run one at a time, and at most 100 run in all.
kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
http:
  listen: ${LISTEN:-127.0.0.1:9464}
routes:
  refunds:
    topics: ${TOPIC:-refunds}
    group_key: value.account
    item_key: value.refund_id
    headers: [correlation-id]
    delivery: start
    max_running: 100
    workflow: {type: Refund, task_queue: billing, id: "refund-{group}", when_open: queue}
mirrors:
  refund-results:
    copy: outcomes
    query: WorkflowType = 'Refund'
    topic: ${TOPIC:-refunds}.results
