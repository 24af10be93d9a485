"""What a stuck or hot group does to the others in its partition, with default settings."""

import time

from confluent_kafka import Producer

import rig
from trials import Figures, signals_of

LARGE_RECORD_BYTES = 100_000


def large_order(group: int, number: int) -> bytes:
    return rig.order_json(group, number).replace(b"x" * 110, b"x" * LARGE_RECORD_BYTES)


def new_producer(brokers: str) -> Producer:
    return Producer({"bootstrap.servers": brokers, "queue.buffering.max.kbytes": 1 << 20})


def stuck(brokers: str) -> Figures:
    """200 MB for a group that no worker serves, among 1,000 records of 200 neighbours."""
    topic, producer = rig.new_topic(brokers, 1), new_producer(brokers)
    for number in range(1000):
        producer.produce(topic, large_order(200, 2 * number))
        producer.produce(topic, large_order(200, 2 * number + 1))
        producer.produce(topic, rig.order_json(number % 200, number))
    producer.flush()
    with rig.temporal() as address, rig.weir("bridge", brokers, address, {"topics": [topic]}) as weir:
        rig.wait_until(lambda: weir.metric("held_lanes") == 1 and weir.metric("main_lag_records") == 0, seconds=120)
        arrived = sum(signal.data.count(b'"item_id"') for signals in signals_of(address, 200) for signal in signals)
        if arrived != 1000:
            raise RuntimeError(f"{arrived} of the neighbours' 1,000 records arrived")
        return {"peak_mb": weir.peak_megabytes()}


def burst(brokers: str) -> Figures:
    """A healthy group gets 150 MB at once, and a neighbour's record follows."""
    topic, producer = rig.new_topic(brokers, 1), new_producer(brokers)
    with rig.temporal() as address, rig.weir("bridge,worker", brokers, address, {"topics": [topic]}) as weir:
        rig.wait_until(lambda: weir.metric("partitions") == 1)
        for number in range(1500):
            producer.produce(topic, large_order(1, number))
        producer.flush()
        produced_at = time.time()
        producer.produce(topic, rig.order_json(0, 0))
        producer.flush()
        rig.wait_until(lambda: weir.metric("records_total") == 1501 and weir.metric("main_lag_records") == 0)
        return {"wait_seconds": next(signals_of(address, 1))[0].time - produced_at}
