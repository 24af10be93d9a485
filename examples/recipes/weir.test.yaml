# yaml-language-server: $schema=../../schemas/test.json
# The tests of the routes in weir.yaml.
tests:
  - name: a large order is reviewed
    route: large-orders
    record:
      value: {id: A-1, amount: 1250.50}
    expect:
      fate: delivered
      workflow_id: review-A-1
      delivery: start
      argument: {id: A-1, amount: 1250.5}
  - name: an order at the limit is not
    route: large-orders
    record:
      value: {id: A-2, amount: 1000}
    expect: {fate: skipped}
  - name: an order with no amount is kept for a person to see
    route: large-orders
    record:
      value: {id: A-3}
    expect: {fate: dead_letter, cause: expression, error: value.amount is missing}

  - name: a customer is one group however the address is written
    route: customers
    record:
      value: {email: " Ann@Example.com", page: /cart}
    expect:
      fate: delivered
      group: 71d4f55f72fa128dfb468a1a3901507c804b74316488744d769d7f4b16696476
      argument: {page: /cart}

  - name: the payload arrives as an object
    route: outbox
    record:
      value: {type: OrderPaid, payload: '{"order": "A-1", "cents": 500}'}
    expect:
      fate: delivered
      workflow_id: outbox-A-1
      argument: {order: A-1, cents: 500}

  - name: a payment
    route: payments
    record:
      schema: {file: payments.avsc, name: shop.Paid}
      value: {order: A-1, total: 12.50}
    expect: {fate: delivered, workflow_id: order-A-1, signal: paid, argument: {order: A-1, total: "12.50"}}
  - name: a refund with the same fields
    route: payments
    record:
      schema: {file: payments.avsc, name: shop.Refunded}
      value: {order: A-1, total: 12.50}
    expect: {fate: delivered, signal: refunded, case: 1}
  - name: a refund of nothing
    route: payments
    record:
      schema: {file: payments.avsc, name: shop.Refunded}
      value: {order: A-1, total: 0}
    expect: {fate: skipped}

  - name: a new status
    route: status-changes
    record:
      key: 1234
      value: {op: u, before: {status: new}, after: {status: paid}}
    expect: {fate: delivered, workflow_id: status-1234, argument: {status: paid}}
  - name: a new row
    route: status-changes
    record:
      key: 1234
      value: {op: c, before: null, after: {status: new}}
    expect: {fate: skipped}

  - name: the header is unwrapped
    route: devices
    record:
      headers_hex: {device: a1 06 70 75 6d 70 2d 33}
      value: {running: true}
    expect: {fate: delivered, workflow_id: device-pump-3, let: {device: pump-3}}
