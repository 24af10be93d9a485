# weir's accumulator, with batches handed to python/activity.py or typescript/worker.ts.
kafka:
  brokers: ${KAFKA_BROKERS:-127.0.0.1:9092}
http:
  listen: ${LISTEN:-127.0.0.1:9464}
routes:
  orders:
    topics: ${TOPIC:-orders}
    group_key: value.order_id
    item_key: value.item_id
    accumulator:
      clock: log
      inactivity: 2s
      activity: {name: process, task_queue: billing}
