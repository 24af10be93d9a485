"""The workflows and the activity of examples/go, on the task queue `billing`."""

import asyncio
import importlib
import json
import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc
from temporalio import activity, workflow
from temporalio.converter import PayloadConverter
from temporalio.worker import ActivityInboundInterceptor, Interceptor, UnsandboxedWorkflowRunner, Worker
from worker import Publisher, connect

with tempfile.TemporaryDirectory() as folder:
    source = Path(__file__).parents[2] / "examples/protobuf"
    assert protoc.main(["protoc", f"-I{source}", f"--python_out={folder}", "order.proto"]) == 0
    sys.path.insert(0, folder)
    OrderEvent = importlib.import_module("order_pb2").OrderEvent


def tenant_in(headers):
    return PayloadConverter.default.from_payload(headers["tenant"])


@workflow.defn
class Order:
    def __init__(self):
        self.events = []

    @workflow.signal
    def advance(self, event: OrderEvent):
        self.events.append(event)

    @workflow.run
    async def run(self, first: OrderEvent) -> dict:
        self.events.insert(0, first)
        await workflow.wait_condition(lambda: self.events[-1].type == "shipped")
        events = [f"{it.type}/{it.quantity}/{it.note}" for it in self.events]
        return {"tenant": tenant_in(workflow.info().headers), "events": events}


@workflow.defn
class Archive:
    @workflow.run
    async def run(self, record: bytes) -> int:
        assert isinstance(record, bytes)
        return len(record)


@activity.defn
async def process(batch: dict, tenant: str = "") -> None:
    quantity = sum(item["value"]["quantity"] for item in batch["items"])
    print(json.dumps({"order": batch["group"], "lines": len(batch["items"]), "quantity": quantity, "tenant": tenant}))


class PassTenant(ActivityInboundInterceptor):
    async def execute_activity(self, input):
        input.args = [*input.args, tenant_in(input.headers)]
        return await self.next.execute_activity(input)


class Tenants(Interceptor):
    def intercept_activity(self, next):
        return PassTenant(next)


async def main():
    await Worker(
        await connect(),
        task_queue="billing",
        workflows=[Order, Archive, Publisher],
        activities=[process],
        interceptors=[Tenants()],
        workflow_runner=UnsandboxedWorkflowRunner(),
        debug_mode=True,
    ).run()


asyncio.run(main())
