"""One measurement each, on a fresh Temporal server. Every trial checks that all of its events arrived."""

import asyncio
import json
import math
import re
import resource
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import GetWorkflowExecutionHistoryRequest
from temporalio.client import Client
from temporalio.service import GrpcCompression

import rig
from contenders import in_parallel
from rig import Backlog

Figures = dict[str, float]
ITEM_ID = re.compile(rb'"item_id": ?"item-(\d+)"')
# The whole loop cannot end before its windows have been quiet. Both sides use this.
QUIET_SECONDS = 10


@dataclass
class Signal:
    time: float
    data: bytes


def signals_of(address: str, groups: int) -> Iterator[list[Signal]]:
    """Each group's signals, from its workflow's history."""

    async def read(chosen: range) -> list[list[Signal]]:
        client = await Client.connect(address, grpc_compression=GrpcCompression.NONE)
        found: dict[int, list[Signal]] = {group: [] for group in chosen}

        async def read_one(group: int) -> None:
            execution = WorkflowExecution(workflow_id=f"accumulator-order-{group:06}")
            request = GetWorkflowExecutionHistoryRequest(namespace="default", execution=execution)
            while True:
                page = await client.workflow_service.get_workflow_execution_history(request, retry=True)
                for event in page.history.events:
                    for payload in event.workflow_execution_signaled_event_attributes.input.payloads:
                        found[group].append(Signal(event.event_time.ToNanoseconds() / 1e9, payload.data))
                if not page.next_page_token:
                    return
                request.next_page_token = page.next_page_token

        await in_parallel(chosen, read_one, at_once=4)
        return list(found.values())

    for start in range(0, groups, 500):
        yield from asyncio.run(read(range(start, min(start + 500, groups))))


def arrivals(address: str, work: Backlog, are_distinct: bool = True, began: float = math.inf) -> Figures:
    """The rate from the first signal, or an earlier `began`, to the last. So start-up counts for nobody."""
    times, count, seen = [], 0, bytearray(work.events)
    for signals in signals_of(address, work.groups):
        for signal in signals:
            times.append(signal.time)
            for number in ITEM_ID.findall(signal.data):
                count, seen[int(number)] = count + 1, 1
    if count != work.events or (are_distinct and 0 in seen):
        raise RuntimeError(f"{count} of {work.events} events arrived")
    seconds = max(times) - min(began, *times)
    return {"rate": work.events / seconds, "seconds": seconds, "signals": len(times)}


@contextmanager
def contender(name: str, address: str, work: Backlog, **more: object) -> Iterator[Any]:
    settings = json.dumps({**asdict(work), "temporal": address, **more})
    with rig.running(sys.executable, rig.HERE / "contenders.py", name, settings) as process:
        yield process


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def python_bridge(name: str, work: Backlog) -> Figures:
    value = rig.order_json(0, 0).decode()
    item = f'{{"key":"item-00000000","value":{value},"topic":"{work.topic}","partition":0,"offset":100000,"timestamp":1766088000000}}'
    with rig.temporal() as address:
        before = children_cpu()
        with contender(name, address, work, item=item, items_in_signal=(256 << 10) // (len(item) + 1)) as process:
            if process.wait() != 0:
                raise RuntimeError(f"{name} failed")
        cpu = (children_cpu() - before) / work.events * 1e6
        return {**arrivals(address, work, are_distinct=name != "limit"), "cpu_us": cpu}


def weir_bridge(work: Backlog, on_disk: bool = False, **route: object) -> Figures:
    with rig.temporal(on_disk) as address:
        with rig.weir("bridge", work.brokers, address, {"topics": [work.topic], **route}) as weir:
            rig.wait_until(lambda: weir.delivered() >= work.events, pause=0.5)
            own = {"cpu_us": rig.cpu_seconds(weir.process) / work.events * 1e6, "peak_mb": weir.peak_megabytes()}
        return {**arrivals(address, work), **own}


def reader(brokers: str, topic: str) -> Consumer:
    properties = {"group.id": "bench", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": brokers, **properties})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    return consumer


def whole_loop(side: str, work: Backlog) -> Figures:
    """From the start of the processes until the last event can be read from the output topic."""
    output = rig.new_topic(work.brokers, 1)
    with rig.temporal_server() as server, ExitStack() as processes:
        address, before = server.address, server.costs()
        consumer, count, began = reader(work.brokers, output), 0, time.monotonic()
        if side == "weir":
            route = {"topics": [work.topic], "accumulator": {"inactivity": f"{QUIET_SECONDS}s"}}
            processes.enter_context(rig.weir("bridge,worker,mirror", work.brokers, address, route, {"topic": output}))
        else:
            for name in ("worker", "whole_loop"):
                processes.enter_context(contender(name, address, work, output=output, quiet_seconds=QUIET_SECONDS))
        values = []
        while count < work.events:
            # No window closes until the whole backlog is in, which takes Python minutes on a slow machine.
            if (record := consumer.poll(rig.PATIENCE_SECONDS)) is None:
                raise RuntimeError(f"{side}: {count} of {work.events} events came out")
            values.append(record.value() or b"")
            count += values[-1].count(b'"item_id"')
        seconds, actions = time.monotonic() - began, server.costs()["actions"] - before["actions"]
    if count != work.events or len({number for value in values for number in ITEM_ID.findall(value)}) != count:
        raise RuntimeError(f"{side}: an event came out twice")
    return {"rate": work.events / seconds, "seconds": seconds, "actions": actions}


def paced(rate: int, seconds: int) -> Iterator[int]:
    began = time.monotonic()
    for number in range(rate * seconds):
        time.sleep(max(0, began + number / rate - time.monotonic()))
        yield number


def p99(values: list[float]) -> float:
    return statistics.quantiles(values, n=100)[98]


def latency(brokers: str, roles: str) -> Figures:
    """500 events a second over 20 groups, beside one that gets 2 MB a second: twice what its rate lets through."""
    topic, producer = rig.new_topic(brokers), Producer({"bootstrap.servers": brokers})
    # With no worker, the default guard would hold the hot group, which would then be no load.
    route = {"topics": [topic], "guard": {"max_bytes": "40MiB"}}
    with rig.temporal() as address, rig.weir(roles, brokers, address, route) as weir:
        rig.wait_until(lambda: weir.metric("partitions") == rig.PARTITIONS)
        for number in paced(500, 15):
            producer.produce(topic, rig.order_json(number % 20, number), str(number % 20))
            producer.produce(topic, rig.order_json(20, number).replace(b"x" * 100, b"x" * 3900), "hot")
            producer.poll(0)
        producer.flush()
        delays: list[float] = []

        def have_arrived() -> bool:
            signals = [signal for group in signals_of(address, 20) for signal in group]
            delays[:] = [
                signal.time * 1000 - item["timestamp"]
                for signal in signals
                for item in json.loads(signal.data)["items"]
            ]
            return len(delays) == 7500

        time.sleep(1)
        rig.wait_until(have_arrived, seconds=8)
        # An event's time in the history is when the server took the call. This adds the time to its answer.
        answer = 1000 * weir.metric("signal_seconds_sum") / weir.metric("signal_seconds_count")
        return {"p99_ms": p99(delays) + answer}
