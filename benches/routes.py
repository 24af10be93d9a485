"""What idle routes in one process cost."""

import re
import sys
import time
from collections import Counter

from confluent_kafka import Producer

import rig
import usage
from trials import Figures, arrivals

# For the clients that a route uses only at its start to end.
SETTLE_SECONDS = 3


def idle_routes(brokers: str, count: int) -> Figures:
    """Afterwards each route gets a record, to show that it was at work."""
    topics = [rig.new_topic(brokers) for _ in range(count)]
    first, *others = [{"topics": [topic]} for topic in topics]
    with rig.temporal() as address, rig.weir("bridge", brokers, address, first, more_routes=others) as weir:
        rig.wait_until(lambda: weir.metric("partitions") == count * rig.PARTITIONS, pause=0.25)
        time.sleep(SETTLE_SECONDS)
        pid = weir.process.pid
        idle = usage.idle_cpu_percent(pid)
        names = Counter(re.sub(r"\d+$", "N", thread.name) for thread in usage.threads(pid).values())
        figures = {"threads": names.total(), "resident_mb": usage.megabytes(pid, "VmRSS"), "idle_cpu_percent": idle}
        print("  threads:", ", ".join(f"{number} {name}" for name, number in names.most_common()), file=sys.stderr)
        producer = Producer({"bootstrap.servers": brokers})
        produced_at = time.time()
        for number, topic in enumerate(topics):
            producer.produce(topic, rig.order_json(number, number))
        producer.flush()
        rig.wait_until(lambda: weir.delivered() >= count, seconds=60)
        woken = arrivals(address, rig.Backlog(brokers, "", count, count), began=produced_at)
        return {**figures, "seconds_to_deliver": woken["seconds"]}
