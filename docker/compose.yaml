# Kafka, Temporal and weir on one machine. Produce records such as {"order_id": "A", "item_id": 1} to the topic `orders`
# at 127.0.0.1:9092, and read `orders.events`. weir's page is on port 9464, and Temporal's UI on 8233.
services:
  kafka:
    image: ${KAFKA_IMAGE:-apache/kafka:4.4.0}
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"

  temporal:
    image: ${TEMPORAL_IMAGE:-temporalio/temporal:1.9.1}
    command: [server, start-dev, --ip, 0.0.0.0]
    ports: ["127.0.0.1:7233:7233", "127.0.0.1:8233:8233"]

  weir:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: weir
    command: [run, --config, /etc/weir/weir.yaml]
    volumes: ["./weir.yaml:/etc/weir/weir.yaml:ro"]
    ports: ["127.0.0.1:9464:9464"]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    depends_on: [kafka, temporal]
