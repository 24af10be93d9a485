config:
  kafka:
    brokers: kafka:9092
  temporal:
    address: temporal-frontend:7233
  routes:
    orders:
      topics: [orders]
