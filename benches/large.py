"""Each role's memory while records of 20 MB pass through external storage, with moto as S3."""

import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from confluent_kafka import Consumer, Producer

import rig
from trials import Figures

GROUPS = 8
RECORD_BYTES = 20_000_000


@contextmanager
def bucket() -> Iterator[dict[str, Any]]:
    port = rig.free_port()
    quiet = "import logging, moto.server; logging.disable(); moto.server.main()"
    with rig.running(sys.executable, "-c", quiet, "-H", "127.0.0.1", "-p", port):
        rig.wait_until(lambda: rig.is_listening(port))
        urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{port}/payloads", method="PUT")).close()
        yield {"s3": {"bucket": "payloads", "endpoint": f"http://127.0.0.1:{port}"}}


def large_records(brokers: str, records: int) -> Figures:
    """Each comes out of the mirror as a batch."""
    topic, output = rig.new_topic(brokers), rig.new_topic(brokers)
    producer = Producer({"bootstrap.servers": brokers, "message.max.bytes": rig.MAX_RECORD_BYTES})
    for number in range(records):
        record = rig.order_json(number % GROUPS, number).replace(b"x" * 110, b"x" * RECORD_BYTES)
        producer.produce(topic, record, str(number % GROUPS))
        producer.flush()
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": output, "auto.offset.reset": "earliest"})
    consumer.subscribe([output])
    batches = 0

    def has_all() -> bool:
        nonlocal batches
        batches += sum(len(message) > RECORD_BYTES for message in consumer.consume(1, 0.1))
        return batches == records

    with rig.temporal() as address, bucket() as storage, ExitStack() as running:
        began = time.monotonic()
        roles = {
            role: running.enter_context(
                rig.weir(role, brokers, address, {"topics": [topic]}, {"topic": output}, topic, storage=storage)
            )
            for role in ("worker", "mirror", "bridge")
        }
        rig.wait_until(has_all, pause=0)
        consumer.close()
        peaks = {f"{role}_mb": weir.peak_megabytes() for role, weir in roles.items()}
        return {**peaks, "seconds": time.monotonic() - began}
