"""What a mirror costs and how late it is, with default settings. Calls and actions are the server's own counts."""

import asyncio
import json
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from confluent_kafka import Producer
from temporalio.client import Client

import orders
import rig
from contenders import in_parallel
from trials import Figures, contender, p99, paced, reader

EVENTS_A_SECOND, EVENT_SECONDS = 10, 15
QUIET_SPAN = 20
# A user's stream is looked at less often the longer it is idle, so its figures are for this long.
IDLE_SECONDS = 90
BUSY_STREAMS = 10


@contextmanager
def delays_of(brokers: str, topic: str, sent_at: Callable[[bytes], float]) -> Iterator[list[float]]:
    """Each record's delay in milliseconds, noted as it can be read."""
    delays: list[float] = []
    is_over = threading.Event()

    def read() -> None:
        consumer = reader(brokers, topic)
        while not is_over.is_set():
            if (record := consumer.poll(0.1)) is not None:
                delays.append(time.time() * 1000 - sent_at(record.value() or b""))
        consumer.close()

    thread = threading.Thread(target=read)
    thread.start()
    try:
        yield delays
    finally:
        is_over.set()
        thread.join()


def idle_rates(server: rig.Temporal) -> Figures:
    before = server.costs()
    time.sleep(QUIET_SPAN)
    after = server.costs()
    return {f"idle_{name}": (after[name] - before[name]) / QUIET_SPAN for name in ("calls", "queries")}


def idle_accumulators(brokers: str, count: int) -> Figures:
    """Open accumulators that do nothing, and then get 10 events a second among them. Each role is a process."""
    work, output = rig.backlog(brokers, count, count), rig.new_topic(brokers, 1)
    route = {"topics": [work.topic], "accumulator": {"lifetime": "entity", "max_items": 1, "inactivity": "1h"}}
    mirror = {"topic": output, "stream_topics": ["batches"]}
    with (
        rig.temporal_server() as server,
        ExitStack() as processes,
        delays_of(brokers, output, lambda value: json.loads(value)["items"][0]["timestamp"]) as delays,
    ):
        for role in ("mirror", "worker", "bridge"):
            processes.enter_context(rig.weir(role, brokers, server.address, route, mirror, name=work.topic))
        rig.wait_until(lambda: len(delays) == count)
        time.sleep(QUIET_SPAN)
        figures, producer = idle_rates(server), Producer({"bootstrap.servers": brokers})
        for number in paced(EVENTS_A_SECOND, EVENT_SECONDS):
            producer.produce(work.topic, rig.order_json(number * 61 % count, count + number))
            producer.flush()
        rig.wait_until(lambda: len(delays) == count + EVENTS_A_SECOND * EVENT_SECONDS, seconds=120)
        return {**figures, "median_ms": statistics.median(delays[count:]), "p99_ms": p99(delays[count:])}


def users_streams(brokers: str, count: int) -> Figures:
    """Python workflows that publish once and idle. Then ten get an event each second, for 15 seconds."""
    work, output = rig.Backlog(brokers, "", 0, count), rig.new_topic(brokers, 1)
    mirror = {"topic": output, "query": "WorkflowType = 'Publisher'"}

    async def start_all(address: str) -> None:
        client = await Client.connect(address)

        async def start(number: int) -> None:
            await client.start_workflow("Publisher", id=f"stream-{number}", task_queue="python")

        await in_parallel(range(count), start, at_once=4)

    async def publish(address: str, streams: range) -> None:
        client = await Client.connect(address)
        for number in streams:
            await client.get_workflow_handle(f"stream-{number}").signal("publish", time.time() * 1000)

    async def keep_busy(address: str, streams: range) -> None:
        client = await Client.connect(address)
        for turn in paced(len(streams), EVENT_SECONDS):
            handle = client.get_workflow_handle(f"stream-{streams[turn % len(streams)]}")
            await handle.signal("publish", time.time() * 1000)

    with (
        rig.temporal_server() as server,
        contender("worker", server.address, work),
        rig.weir("mirror", brokers, server.address, {"topics": ["none"]}, mirror),
        delays_of(brokers, output, float) as delays,
    ):
        asyncio.run(start_all(server.address))
        rig.wait_until(lambda: len(delays) == count)
        time.sleep(IDLE_SECONDS - QUIET_SPAN)
        figures, streams = idle_rates(server), range(count // 2, count, count // 2 // BUSY_STREAMS)
        asyncio.run(publish(server.address, streams))
        rig.wait_until(lambda: len(delays) == count + BUSY_STREAMS, seconds=120)
        asyncio.run(keep_busy(server.address, streams))
        rig.wait_until(lambda: len(delays) == count + BUSY_STREAMS * (1 + EVENT_SECONDS), seconds=120)
        first, later = delays[count : count + BUSY_STREAMS], delays[count + BUSY_STREAMS :]
        return {**figures, "first_event_worst_ms": max(first), "busy_p99_ms": p99(later)}


def mirrored_costs(brokers: str, accumulator: dict[str, str], groups: int, produce: Callable[[str], object]) -> Figures:
    """The server's counts for groups that are each handed to an activity, mirrored, and completed."""
    work, output = rig.Backlog(brokers, rig.new_topic(brokers), 0, groups), rig.new_topic(brokers, 1)
    activity = {"name": "process", "task_queue": "billing"}
    route = {"topics": [work.topic], "accumulator": {**accumulator, "activity": activity}}
    mirror = {"topic": output, "closing_record": True, "topics": {"status": rig.new_topic(brokers, 1)}}
    with (
        rig.temporal_server() as server,
        tempfile.NamedTemporaryFile() as log,
        contender("activity_worker", server.address, work, output=log.name),
        rig.weir("bridge,worker,mirror", brokers, server.address, route, mirror) as weir,
        delays_of(brokers, output, lambda _: 0) as closed,
    ):
        rig.wait_until(lambda: weir.metric("partitions") == rig.PARTITIONS)
        before = server.costs()
        produce(work.topic)
        rig.wait_until(lambda: len(closed) == groups, seconds=120)
        # The server's counts lag by a second.
        time.sleep(1.5)
        after = server.costs()
        return {name: after[name] - before[name] for name in ("actions", "queries", "describes", "calls")}


def mirrored_orders(brokers: str, clock: str) -> Figures:
    """100 orders of five items. The costs are for one."""
    count, accumulator = 100, {"clock": clock, "inactivity": f"{orders.QUIET_SECONDS}s"}
    costs = mirrored_costs(brokers, accumulator, count, lambda topic: orders.produce(brokers, topic, 10, range(count)))
    return {name: total / count for name, total in costs.items()}


def busy_groups(brokers: str) -> Figures:
    """Ten groups that get 100 events a second each, for a minute. The costs are for a million events."""
    groups, rate, seconds = 10, 1000, 60

    def produce(topic: str) -> None:
        producer = Producer({"bootstrap.servers": brokers})
        for number in paced(rate, seconds):
            producer.produce(topic, rig.order_json(number % groups, number), str(number % groups))
            producer.poll(0)
        producer.flush()

    costs = mirrored_costs(brokers, {}, groups, produce)
    return {name: total * 1e6 / (rate * seconds) for name, total in costs.items()}
