"""What a competent team would write in place of weir, and the server's own limit.

Usage: contenders.py NAME SETTINGS_AS_JSON. Each takes `events` records, or sends that many items, and exits.
"""

import asyncio
import json
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

from confluent_kafka import Consumer, Producer
from temporalio import activity, workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client, WorkflowUpdateRPCTimeoutOrCancelledError
from temporalio.common import RawValue, WorkflowIDReusePolicy
from temporalio.contrib.workflow_streams import WorkflowStream, WorkflowStreamClient
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import GrpcCompression, RPCError
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

POLL = 10_000
AT_ONCE = 32
T = TypeVar("T")
Item = dict[str, Any]


@dataclass
class Settings:
    temporal: str
    brokers: str
    topic: str
    events: int
    groups: int
    output: str = ""
    quiet_seconds: float = 0
    workflow: str = "Accumulator"
    # For the limit: one item as weir would send it, and how many go in a signal.
    item: str = ""
    items_in_signal: int = 0


async def in_parallel(jobs: Iterable[T], work: Callable[[T], Awaitable[None]], at_once: int = AT_ONCE) -> None:
    queue = iter(jobs)

    async def take() -> None:
        for job in queue:
            await work(job)

    await asyncio.gather(*(take() for _ in range(at_once)))


@workflow.defn
class Accumulator:
    @workflow.init
    def __init__(self, group: str, quiet_seconds: float) -> None:
        self.stream = WorkflowStream()
        self.items: dict[str, Item] = {}
        self.last_signal = workflow.now()

    @workflow.signal(name="add-items")
    def add_items(self, signal: Any) -> None:
        self.last_signal = workflow.now()
        for item in signal["items"]:
            self.items.setdefault(item["key"], item)

    @workflow.run
    async def run(self, group: str, quiet_seconds: float) -> None:
        while (left := self.last_signal + timedelta(seconds=quiet_seconds) - workflow.now()) > timedelta(0):
            await workflow.sleep(left)
        items = list(self.items.values())
        # About 512 KiB in a batch, as weir has.
        for start in range(0, len(items), 1700):
            self.stream.topic("batches").publish({"group": group, "items": items[start : start + 1700]})


@workflow.defn
class OrderAccumulator:
    """Hands each window to an activity."""

    def __init__(self) -> None:
        self.seen: set[str] = set()
        self.items: list[Item] = []
        self.last_signal = workflow.now()

    @workflow.signal(name="add-items")
    def add_items(self, signal: Any) -> None:
        self.last_signal = workflow.now()
        for item in signal["items"]:
            if item["key"] not in self.seen:
                self.seen.add(item["key"])
                self.items.append(item)

    @workflow.run
    async def run(self, group: str, quiet_seconds: float) -> None:
        while self.items:
            while (left := self.last_signal + timedelta(seconds=quiet_seconds) - workflow.now()) > timedelta(0):
                await workflow.sleep(left)
            batch, self.items = {"group": group, "items": self.items}, []
            await workflow.execute_activity(
                "process", batch, task_queue="billing", start_to_close_timeout=timedelta(minutes=5)
            )


@workflow.defn
class Publisher:
    """A user's own workflow. Each event is the time at which it was sent."""

    def __init__(self) -> None:
        self.times = WorkflowStream().topic("times")

    @workflow.signal
    def publish(self, millis: float) -> None:
        self.times.publish(millis)

    @workflow.run
    async def run(self) -> None:
        self.publish(0)
        await workflow.wait_condition(lambda: False)


@workflow.defn
class Job:
    @workflow.run
    async def run(self, item: Item) -> str:
        return str(item["item_id"])


@workflow.defn
class SlowJob:
    @workflow.run
    async def run(self, _: Item) -> None:
        await workflow.sleep(0.3)


@dataclass
class Bridge:
    settings: Settings
    client: Client
    on_start: Callable[[str], None] = field(default=lambda _: None)

    async def signal(self, group: str, argument: object) -> None:
        await self.client.start_workflow(
            self.settings.workflow,
            args=[group, self.settings.quiet_seconds],
            id=f"accumulator-{group}",
            task_queue="python",
            start_signal="add-items",
            start_signal_args=[argument],
        )
        self.on_start(group)

    async def consume(self, deliver: Callable[[tuple[str, list[Item]]], Awaitable[None]]) -> None:
        properties = {"group.id": str(uuid.uuid4()), "auto.offset.reset": "earliest", "enable.auto.commit": False}
        consumer = Consumer({"bootstrap.servers": self.settings.brokers, "fetch.queue.backoff.ms": 10, **properties})
        consumer.subscribe([self.settings.topic])
        left = self.settings.events
        while left:
            groups: defaultdict[str, list[Item]] = defaultdict(list)
            for record in await asyncio.to_thread(consumer.consume, min(POLL, left), 1):
                value = json.loads(record.value() or b"")
                place = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
                item = {"key": value["item_id"], "value": value, **place, "timestamp": record.timestamp()[1]}
                groups[value["order_id"]].append(item)
                left -= 1
            if groups:
                await in_parallel(groups.items(), deliver)
                consumer.commit(asynchronous=True)
        consumer.close()

    async def per_event(self) -> None:
        async def deliver(job: tuple[str, list[Item]]) -> None:
            for item in job[1]:
                await self.signal(job[0], {"items": [item]})

        await self.consume(deliver)

    async def batching(self) -> None:
        await self.consume(lambda job: self.signal(job[0], {"items": job[1]}))

    async def limit(self) -> None:
        def ready_made(count: int) -> RawValue:
            data = '{"items":[' + ",".join([self.settings.item] * count) + "]}"
            return RawValue(Payload(metadata={"encoding": b"json/plain"}, data=data.encode()))

        full, rest = divmod(self.settings.events // self.settings.groups, self.settings.items_in_signal)
        signals = [ready_made(self.settings.items_in_signal)] * full + ([ready_made(rest)] if rest else [])
        jobs = ((f"order-{group:06}", signal) for signal in signals for group in range(self.settings.groups))
        await in_parallel(jobs, lambda job: self.signal(*job))

    async def start(self, item_id: str, argument: object) -> None:
        with suppress(WorkflowAlreadyStartedError):
            await self.client.start_workflow(
                "Job",
                argument,
                id=f"job-{item_id}",
                task_queue="python",
                id_reuse_policy=WorkflowIDReusePolicy.REJECT_DUPLICATE,
            )

    async def starting(self) -> None:
        async def deliver(job: tuple[str, list[Item]]) -> None:
            for item in job[1]:
                await self.start(item["key"], item["value"])

        await self.consume(deliver)

    async def start_limit(self) -> None:
        data = json.dumps(json.loads(self.settings.item)["value"], separators=(",", ":")).encode()
        argument = RawValue(Payload(metadata={"encoding": b"json/plain"}, data=data))
        await in_parallel(range(self.settings.events), lambda number: self.start(f"item-{number:08}", argument))

    async def whole_loop(self) -> None:
        """The batching consumer, the worker, and a subscriber for each workflow that writes to Kafka. It never exits."""
        producer = Producer({"bootstrap.servers": self.settings.brokers, "enable.idempotence": True})
        next_runs: dict[str, asyncio.Event] = {}
        subscribers: list[asyncio.Task[None]] = []

        async def subscribe(workflow_id: str, signalled: asyncio.Event) -> None:
            # A slow consumer lets a window close, so an ID can have several runs, and each is read once.
            read: set[str] = set()
            while await signalled.wait():
                signalled.clear()
                run_id = (await self.client.get_workflow_handle(workflow_id).describe()).run_id
                if run_id not in read:
                    read.add(run_id)
                    subscribers.append(asyncio.create_task(copy(workflow_id, run_id)))

        async def copy(workflow_id: str, run_id: str) -> None:
            stream = WorkflowStreamClient(self.client.get_workflow_handle(workflow_id, run_id=run_id))
            offset = 0
            for _ in range(100):
                try:
                    async for event in stream.subscribe(from_offset=offset, result_type=RawValue):
                        producer.produce(self.settings.output, event.data.payload.data, workflow_id)
                        producer.poll(0)
                        offset = event.offset + 1
                    return
                except (RPCError, WorkflowUpdateRPCTimeoutOrCancelledError):
                    # A poll times out while the worker is behind.
                    await asyncio.sleep(0.1)
            raise RuntimeError(f"cannot read the stream of {workflow_id}")

        def on_start(group: str) -> None:
            if group not in next_runs:
                next_runs[group] = asyncio.Event()
                subscribers.append(asyncio.create_task(subscribe(f"accumulator-{group}", next_runs[group])))
            next_runs[group].set()

        self.on_start = on_start
        await self.batching()
        await asyncio.gather(*subscribers)

    async def worker(self) -> None:
        runner = UnsandboxedWorkflowRunner()
        await Worker(
            self.client,
            task_queue="python",
            workflows=[Accumulator, OrderAccumulator, Publisher, Job, SlowJob],
            workflow_runner=runner,
            debug_mode=True,
        ).run()

    async def activity_worker(self) -> None:
        """Every side's activity. It notes each batch's time, group and size in the file `output`."""
        log = os.open(self.settings.output, os.O_WRONLY | os.O_APPEND)

        @activity.defn
        async def process(batch: dict[str, Any]) -> None:
            os.write(log, f"{time.time()} {batch['group']} {len(batch['items'])}\n".encode())

        await Worker(self.client, task_queue="billing", activities=[process]).run()


async def main(name: str, settings: Settings) -> None:
    client = await Client.connect(settings.temporal, grpc_compression=GrpcCompression.NONE)
    await getattr(Bridge(settings, client), name)()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], Settings(**json.loads(sys.argv[2]))))
    # The SDK's threads can crash an interpreter that is shutting down.
    os._exit(0)
