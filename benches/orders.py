"""Small orders that arrive live, from Kafka to an activity: the highest rate that is sustained, and its cost."""

import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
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
# The search tries rates that are whole steps from the side's usual one, and ends with two that are one step apart.
STEP = 2 ** (3 / 32)
FIRST_STEPS = 4
# Orders a second.
USUAL = {"python": 27.0, "arrival": 21.0, "log": 37.0, "activity": 73.0}
LOWEST = 2.0


def produce(
    brokers: str,
    topic: str,
    rate: float,
    orders: range,
    item_pause: float = ITEM_PAUSE,
    is_lost: Callable[[dict[str, float]], bool] = lambda _: False,
) -> dict[str, float]:
    """Returns when each order got its last item. It asks `is_lost` each second, and stops if so."""
    producer = Producer({"bootstrap.servers": brokers})
    ends: dict[str, float] = {}
    items = [
        (index / rate + item * item_pause, order, item) for index, order in enumerate(orders) for item in range(ITEMS)
    ]
    began, asked = time.monotonic(), 0.0
    for due, order, item in sorted(items):
        if due >= asked + 1:
            if is_lost(ends):
                break
            asked = due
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


def weir_side(side: str, topic: str) -> tuple[str, dict[str, object]]:
    """Its roles and its route."""
    accumulator = {"inactivity": f"{QUIET_SECONDS}s", "activity": {"name": "process", "task_queue": "billing"}}
    if side == "activity":
        return "bridge", {"topics": [topic], "delivery": "activity", "accumulator": {"clock": "log", **accumulator}}
    return "bridge,worker", {"topics": [topic], "accumulator": {"clock": side, **accumulator}}


def probe(brokers: str, side: str, rate: float) -> Figures | None:
    """None where the rate is not sustained. `side` is python, one of weir's clocks, or its standalone activity."""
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
            roles, route = weir_side(side, work.topic)
            processes.enter_context(rig.weir(roles, brokers, address, route))

        def lateness(ends: dict[str, float]) -> list[float]:
            """For an order that has not come, the least that it can be."""
            now, (done, _) = time.time(), handed_on(log, ends)
            return [done.get(group, now) - end - QUIET_SECONDS for group, end in ends.items()]

        def is_lost(ends: dict[str, float]) -> bool:
            # So many are late that the 99th percentile will be, whatever the others do.
            return sum(seconds > LATENESS_SECONDS for seconds in lateness(ends)) > (count + 1) / 100 + 1

        def have_come(ends: dict[str, float]) -> bool:
            return len(handed_on(log, ends)[0]) == len(ends)

        # Once these are through, every process is ready.
        first = produce(brokers, work.topic, 100, range(count, count + 8), item_pause=0)
        rig.wait_until(lambda: have_come(first), seconds=60)
        # The server's counts lag by a second.
        time.sleep(1)
        before = server.costs()
        ends = produce(brokers, work.topic, rate, range(count), is_lost=is_lost)
        rig.wait_until(lambda: have_come(ends) or is_lost(ends), pause=0.25, seconds=60)
        if is_lost(ends) or statistics.quantiles(lateness(ends), n=100)[98] > LATENESS_SECONDS:
            return None
        time.sleep(1)
        costs = {name: (total - before[name]) / count for name, total in server.costs().items()}
        return {"rate": rate, **costs, "batches": handed_on(log, ends)[1] / count}


def highest_rate(brokers: str, side: str) -> Figures:
    """A rate that was sustained, where one step more was not. The range moves until it holds such a pair."""

    @cache
    def probe_at(steps: int) -> Figures | None:
        rate = USUAL[side] * STEP**steps
        if rate < LOWEST:
            raise RuntimeError(f"{side} sustained no rate over {LOWEST} orders a second")
        figures = probe(brokers, side, rate)
        print(f"  {side} at {rate:.1f} orders a second:", "sustained" if figures else "late", file=sys.stderr)
        return figures

    low, high, reach = -FIRST_STEPS, FIRST_STEPS, FIRST_STEPS
    while True:
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if probe_at(middle) else (low, middle)
        if not (best := probe_at(low)):
            low, high = low - reach, low
        elif probe_at(high):
            low, high = high, high + reach
        else:
            return best
        reach *= 2
