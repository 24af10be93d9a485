"""What limits replicas of one route when Temporal does not."""

import sys
import time
import uuid
from collections import Counter
from contextlib import ExitStack

from confluent_kafka import Producer

import rig
import usage
from rig import Backlog
from stand_in import stand_in
from trials import Figures

PARTITIONS = 8
GROUPS = 200
# Signals a second for a workflow, which no group reaches.
UNLIMITED_RATE = 1000


def alone(kafka: rig.Kafka, events: int, replicas: int, **more: object) -> Figures:
    """The time runs from when the backlog can be read to the last signal."""
    work, name = Backlog(kafka.brokers, rig.new_topic(kafka.brokers, PARTITIONS), events, GROUPS), uuid.uuid4().hex[:8]
    # Kafka hides the backlog until it is committed, once each replica has its share. A paused route would read ahead.
    transaction = {"transactional.id": name, "transaction.timeout.ms": 600_000}
    producer = Producer({"bootstrap.servers": kafka.brokers, "linger.ms": 50, **transaction})
    producer.init_transactions()
    producer.begin_transaction()
    rig.fill(work, producer, rig.order_json)
    route = {"topics": [work.topic], "signal": {"rate": UNLIMITED_RATE}, **more}
    with stand_in() as temporal, ExitStack() as processes:
        weirs = [
            processes.enter_context(rig.weir("bridge", work.brokers, temporal.address, route, name=name))
            for _ in range(replicas)
        ]

        def have_equal_shares() -> bool:
            return all(weir.metric("partitions") == PARTITIONS / replicas for weir in weirs)

        def cpu_seconds() -> Figures:
            own = sum(rig.cpu_seconds(weir.process) for weir in weirs)
            return {"weir": own, "kafka": usage.cpu_seconds(kafka.pid), "stand_in": time.process_time()}

        def threads() -> Counter[tuple[int, str]]:
            found = [thread for weir in weirs for thread in usage.threads(weir.process.pid).items()]
            return Counter({(number, it.name): round(1000 * it.cpu_seconds) for number, it in found})

        rig.wait_until(have_equal_shares, seconds=120)
        if any(weir.metric("records_total") for weir in weirs):
            raise RuntimeError("records were read before the time began")
        before, threads_before = cpu_seconds(), threads()
        began = time.monotonic()
        producer.commit_transaction()
        rig.wait_until(lambda: temporal.items >= work.events, pause=0.25)
        after, thread_millis = cpu_seconds(), threads() - threads_before
        rig.wait_until(lambda: sum(weir.metric("items_total") for weir in weirs) >= work.events, seconds=30)
        if temporal.items != work.events or not have_equal_shares():
            raise RuntimeError(f"{temporal.items} of {work.events} events arrived, or partitions moved")
        refetched = sum(weir.metric("records_refetched_total") for weir in weirs)
    seconds = temporal.signal_times[-1] - began
    busiest = [(title, millis / 1000 / seconds) for (_, title), millis in thread_millis.most_common(6)]
    print("  busiest threads:", ", ".join(f"{title} {cores:.2f}" for title, cores in busiest), file=sys.stderr)
    return {
        "rate": work.events / seconds,
        "seconds": seconds,
        "signals": len(temporal.signal_times),
        "refetched_an_event": refetched / work.events,
        "cpu_us": (after["weir"] - before["weir"]) / work.events * 1e6,
        "busiest_thread_cores": busiest[0][1],
        **{f"{who}_cores": (after[who] - before[who]) / seconds for who in after},
    }
