"""The bridge's memory on a backlog that is far larger than what Kafka hands over."""

import hashlib
import json
from collections.abc import Callable

from confluent_kafka import Producer

import rig
from trials import Figures, weir_bridge

# 2.5 MB each of the 500, which the history guard lets through with no worker.
GROUPS = 200
RECORD_BYTES = 10_000
# Bytes of a record that no codec can spare. With the record's own frame, zstd leaves about a hundredth.
NOISE_BYTES = 80


def padded_order(group: int, number: int) -> bytes:
    noise = hashlib.shake_128(b"%d" % number).hexdigest(NOISE_BYTES).encode()
    return rig.order_json(group, number).replace(b"x" * 110, noise.ljust(RECORD_BYTES - 90, b"x"))


def compressed_backlog(
    brokers: str, codec: str, events: int, encode: Callable[[int, int], bytes] = padded_order
) -> Figures:
    work = rig.Backlog(brokers, rig.new_topic(brokers), events, GROUPS)
    sent = {"txmsgs": 0}
    statistics = {"statistics.interval.ms": 200, "stats_cb": lambda text: sent.update(json.loads(text))}
    producer = Producer({"bootstrap.servers": brokers, "linger.ms": 500, "compression.type": codec, **statistics})
    rig.fill(work, producer, encode)

    def has_counted_all() -> bool:
        producer.poll(0)
        return sent["txmsgs"] >= events

    rig.wait_until(has_counted_all)
    sizes = {"uncompressed_mb": sent["txmsg_bytes"] / 1e6, "compression": sent["txmsg_bytes"] / sent["tx_bytes"]}
    return {**weir_bridge(work), **sizes}
