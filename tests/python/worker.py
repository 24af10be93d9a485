"""Activities and workflows that others might have written, on the task queue `python`."""

import asyncio
import json
import logging
import os
import sys
import zlib
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from temporalio import activity, workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.common import RawValue, VersioningBehavior, WorkerDeploymentVersion
from temporalio.contrib.workflow_streams import WorkflowStream, WorkflowStreamState
from temporalio.converter import DataConverter, PayloadCodec
from temporalio.exceptions import ApplicationError
from temporalio.runtime import LogForwardingConfig, LoggingConfig, Runtime, TelemetryConfig
from temporalio.worker import UnsandboxedWorkflowRunner, Worker, WorkerDeploymentConfig


@activity.defn
async def record(batch: RawValue) -> dict:
    """Prints the batch as the very bytes that came."""
    print(batch.payload.data.decode())
    return {"bytes": len(batch.payload.data)}


@activity.defn
async def record_slowly(batch: RawValue) -> dict:
    await asyncio.sleep(0.3)
    return await record(batch)


@activity.defn
async def record_at_length(batch: RawValue) -> str:
    await record(batch)
    return "x" * 3_000_000


@activity.defn
async def refuse_first_item(batch: dict) -> str:
    if any(item["value"]["id"] == 0 for item in batch["items"]):
        print(batch["batch_id"], activity.info().attempt)
        raise ApplicationError("card declined")
    return "billed"


@activity.defn
async def refuse_g0_for_now(batch: dict) -> None:
    """For as long as the file REFUSAL exists."""
    if batch["group"] == "g0" and os.path.exists(os.environ["REFUSAL"]):
        raise ApplicationError("card declined", type="Declined")
    print(json.dumps(batch))


@activity.defn
async def record_when_free(batch: dict) -> None:
    """Waits for as long as the file HOLD exists, and then does as `refuse_g0_for_now`."""
    print("holding", batch["group"], file=sys.stderr)
    while os.path.exists(os.environ["HOLD"]):
        await asyncio.sleep(0.05)
    await refuse_g0_for_now(batch)


@activity.defn
async def outlast(file: str) -> None:
    print("busy", file=sys.stderr)
    while os.path.exists(file):
        await asyncio.sleep(0.05)


@workflow.defn
class Busy:
    """Is in one activity for as long as a file exists, and takes any signal."""

    @workflow.signal(name="add-items")
    def take(self, _: Any) -> None:
        pass

    @workflow.run
    async def run(self, file: str) -> None:
        await workflow.execute_activity(outlast, file, start_to_close_timeout=timedelta(hours=1))
        await workflow.wait_condition(lambda: False)


@workflow.defn
class Taker:
    """Takes any signal, and rolls over after `per_run` of them."""

    def __init__(self) -> None:
        self.taken = 0

    @workflow.signal(name="add-items")
    def take(self, _: Any) -> None:
        self.taken += 1

    @workflow.run
    async def run(self, group: str, per_run: int) -> None:
        await workflow.wait_condition(lambda: self.taken >= per_run)
        workflow.continue_as_new(args=[group, per_run])


@dataclass
class Script:
    runs: int = 1
    events: int = 0
    padding: int = 0
    pause: float = 0
    # complete, fail or wait.
    end: str = "complete"
    # Each run truncates its own log in the task in which it rolls over.
    truncates: bool = False
    # False leaves a run's events out of the next one's log.
    carries: bool = True
    # Each run starts a stream of its own.
    forgets: bool = False
    published: int = 0
    stream: WorkflowStreamState | None = None


@workflow.defn
class Publisher:
    """Publishes numbered events, and rolls over or ends in the same task as its last."""

    @workflow.init
    def __init__(self, script: Script) -> None:
        self.stream = WorkflowStream(None if script.forgets else script.stream)
        self.finished = False
        self.other_log: list[Any] = []

    @workflow.signal
    def publish(self, topic: str, value: Any) -> None:
        self.stream.topic(topic).publish(value)

    @workflow.signal
    def truncate(self, offset: int) -> None:
        self.stream.truncate(offset)

    @workflow.signal
    def swap_log(self, _: Any = None) -> None:
        """Once, it makes queries answer as a stale worker would. Twice, it undoes that."""
        self.stream._log, self.other_log = self.other_log, self.stream._log

    @workflow.signal
    def finish(self, _: Any = None) -> None:
        self.finished = True

    @workflow.run
    async def run(self, script: Script) -> None:
        for _ in range(script.events):
            if script.pause:
                await workflow.sleep(timedelta(seconds=script.pause))
            self.publish(
                "even" if script.published % 2 == 0 else "odd", {"n": script.published, "pad": "x" * script.padding}
            )
            script.published += 1
        if script.runs > 1:
            if script.truncates:
                self.stream.truncate(script.published)
            script.runs, script.stream = script.runs - 1, self.stream.get_state()
            if not script.carries:
                script.stream.log, script.stream.base_offset = [], script.published
            workflow.continue_as_new(script)
        if script.end == "fail":
            raise ApplicationError("as scripted")
        await workflow.wait_condition(lambda: script.end == "complete" or self.finished)


@dataclass
class Rerun:
    # A first run publishes "first", and hands its stream to the run that is then retried.
    rolls_over: bool = False
    stream: WorkflowStreamState | None = None


@workflow.defn
class Retried:
    """Each attempt ends with the same event, so only the history tells its stream from the one before."""

    @workflow.init
    def __init__(self, rerun: Rerun) -> None:
        self.stream = WorkflowStream(rerun.stream)

    @workflow.run
    async def run(self, rerun: Rerun) -> None:
        topic = self.stream.topic("attempts")
        if rerun.rolls_over:
            topic.publish("first")
            workflow.continue_as_new(Rerun(stream=self.stream.get_state()))
        topic.publish(workflow.info().attempt)
        topic.publish("done")
        if workflow.info().retry_policy and workflow.info().attempt < 3:
            raise ApplicationError("as scripted")


@workflow.defn
class Looping:
    """Publishes the same in each run, and continues with the input that it had."""

    @workflow.init
    def __init__(self, _: str) -> None:
        self.stream = WorkflowStream()
        self.goes_on = False

    @workflow.signal
    def go_on(self) -> None:
        self.goes_on = True

    @workflow.run
    async def run(self, name: str) -> None:
        self.stream.topic("attempts").publish("done")
        if name == "waits" and workflow.info().continued_run_id is None:
            await workflow.wait_condition(lambda: self.goes_on)
        if workflow.info().continued_run_id in (None, workflow.info().first_execution_run_id):
            workflow.continue_as_new(name)


@workflow.defn
class Order:
    """Returns its argument and its events, once it is shipped."""

    def __init__(self) -> None:
        self.events: list[dict] = []

    @workflow.signal
    def advance(self, event: dict) -> None:
        self.events.append(event)

    @workflow.run
    async def run(self, order: dict) -> list[dict]:
        if order.get("fails"):
            raise ApplicationError("as scripted")
        await workflow.wait_condition(lambda: any(it.get("type") == "shipped" for it in [order, *self.events]))
        return [order, *self.events]


class Salted(PayloadCodec):
    """The codec of services.py, with bytes after its stream that make equal payloads differ, as a nonce does."""

    async def encode(self, payloads):
        salted = [zlib.compress(payload.SerializeToString()) + os.urandom(8) for payload in payloads]
        return [Payload(metadata={"encoding": b"binary/zlib"}, data=data) for data in salted]

    async def decode(self, payloads):
        return [
            Payload.FromString(zlib.decompress(payload.data))
            if payload.metadata["encoding"] == b"binary/zlib"
            else payload
            for payload in payloads
        ]


async def connect() -> Client:
    external_storage = None
    if kind := os.environ.get("EXTERNAL_STORAGE"):
        from storage import storage

        external_storage = await storage(kind)
    codec = Salted() if "--salted" in sys.argv else None
    converter = DataConverter(payload_codec=codec, external_storage=external_storage)
    address, namespace = os.environ["TEMPORAL_ADDRESS"], os.environ["TEMPORAL_NAMESPACE"]
    # The SDK would else write its warnings to standard output, where the tests read batches.
    to_stderr = LoggingConfig(LoggingConfig.default.filter, LogForwardingConfig(logging.getLogger()))
    runtime = Runtime(telemetry=TelemetryConfig(logging=to_stderr))
    return await Client.connect(address, namespace=namespace, data_converter=converter, runtime=runtime)


async def main() -> None:
    client = await connect()
    deployment = None
    if build := os.environ.get("PINNED_BUILD"):
        deployment = WorkerDeploymentConfig(WorkerDeploymentVersion("tests", build), True, VersioningBehavior.PINNED)
    async with Worker(
        client,
        task_queue="python",
        workflows=[Busy, Taker, Publisher, Retried, Looping, Order],
        activities=[
            record,
            record_slowly,
            record_at_length,
            record_when_free,
            refuse_first_item,
            refuse_g0_for_now,
            outlast,
        ],
        workflow_runner=UnsandboxedWorkflowRunner(),
        deployment_config=deployment,
        max_concurrent_activities=int(os.environ.get("ACTIVITY_SLOTS", "100")),
        # A busy test machine would trip the deadlock detector.
        debug_mode=True,
    ):
        print("polling", file=sys.stderr)
        await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main())
