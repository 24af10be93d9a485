"""Small orders that arrive live, from Kafka to an activity: the highest rate that is sustained, and its cost."""

import statistics
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from confluent_kafka import Producer

import rig
from trials import Figures, contender

ITEMS = 5
ITEM_PAUSE = 0.5
QUIET_SECONDS = 3
PROBE_SECONDS = 20
# A rate is sustained if 99 orders in 100 are with the activity this soon after their window was due to close.
LATENESS_SECONDS = 2
# Orders a second. The search halves this range, by ratio, in each probe.
LOWEST, HIGHEST, PROBES = 2.0, 128.0, 6


def produce(brokers: str, topic: str, rate: float, orders: range) -> dict[str, float]:
    """Returns when each order got its last item."""
    producer, ends = Producer({"bootstrap.servers": brokers}), {}
    items = [
        (index / rate + item * ITEM_PAUSE, order, item) for index, order in enumerate(orders) for item in range(ITEMS)
    ]
    began = time.monotonic()
    for due, order, item in sorted(items):
        time.sleep(max(0, began + due - time.monotonic()))
        producer.produce(topic, rig.order_json(order, order * ITEMS + item), str(order))
        producer.poll(0)
        ends[f"order-{order:06}"] = time.time()
    producer.flush()
    return ends


def handed_on(log: Path, ends: dict[str, float]) -> tuple[dict[str, float], int]:
    """When each complete order's last batch came, and the number of batches."""
    items: Counter[str] = Counter()
    done, batches = {}, 0
    for line in log.read_text().split("\n")[:-1]:
        at, group, count = line.split()
        if group in ends:
            batches += 1
            items[group] += int(count)
            if items[group] > ITEMS:
                raise RuntimeError(f"{group} had an item twice")
            if items[group] == ITEMS:
                done[group] = float(at)
    return done, batches


def probe(brokers: str, side: str, rate: float) -> Figures | None:
    """None where the rate is not sustained. `side` is python, or one of weir's clocks."""
    count = round(rate * PROBE_SECONDS)
    work = rig.Backlog(brokers, rig.new_topic(brokers), events=10**9, groups=count)
    with (
        rig.temporal_server() as server,
        tempfile.NamedTemporaryFile() as file,
        ExitStack() as processes,
    ):
        address, log = server.address, Path(file.name)
        processes.enter_context(contender("activity_worker", address, work, output=file.name))
        if side == "python":
            for name in ("worker", "batching"):
                processes.enter_context(
                    contender(name, address, work, quiet_seconds=QUIET_SECONDS, workflow="OrderAccumulator")
                )
        else:
            activity = {"name": "process", "task_queue": "billing"}
            accumulator = {"clock": side, "inactivity": f"{QUIET_SECONDS}s", "activity": activity}
            processes.enter_context(
                rig.weir("bridge,worker", brokers, address, {"topics": [work.topic], "accumulator": accumulator})
            )
        # Once these are through, every process is ready.
        first = produce(brokers, work.topic, 100, range(count, count + 8))
        rig.wait_until(lambda: len(handed_on(log, first)[0]) == len(first), seconds=60)
        time.sleep(1)
        before = server.costs()
        ends = produce(brokers, work.topic, rate, range(count))
        time.sleep(QUIET_SECONDS + LATENESS_SECONDS)
        done, _ = handed_on(log, ends)
        lateness = [done.get(group, time.time() + 1) - end - QUIET_SECONDS for group, end in ends.items()]
        if statistics.quantiles(lateness, n=100)[98] > LATENESS_SECONDS:
            return None
        rig.wait_until(lambda: len(handed_on(log, ends)[0]) == count, seconds=60)
        time.sleep(1)
        costs = {name: (total - before[name]) / count for name, total in server.costs().items()}
        return {"rate": rate, **costs, "batches": handed_on(log, ends)[1] / count}


def highest_rate(brokers: str, side: str) -> Figures:
    low, high, best = LOWEST, HIGHEST, None
    for _ in range(PROBES):
        rate = (low * high) ** 0.5
        if figures := probe(brokers, side, rate):
            low, best = rate, figures
        else:
            high = rate
    if best is None:
        raise RuntimeError(f"{side} sustained no rate over {LOWEST} orders a second")
    return best
