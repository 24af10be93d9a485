"""A workflow that ends as its input says, on the task queue `jobs`. With --salted, a codec hides its failures too."""

import asyncio
import dataclasses
import sys
from datetime import timedelta
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.converter import DefaultFailureConverterWithEncodedAttributes
from temporalio.exceptions import ApplicationError
from temporalio.worker import UnsandboxedWorkflowRunner, Worker
from worker import connect


@activity.defn
async def reserve() -> None:
    raise ApplicationError("out of stock", type="NoStock", non_retryable=True)


@workflow.defn
class Job:
    def __init__(self) -> None:
        self.goes_on = False

    @workflow.signal
    def go_on(self) -> None:
        self.goes_on = True

    @workflow.run
    async def run(self, job: dict) -> Any:
        if job.get("runs", 1) > 1:
            workflow.continue_as_new(job | {"runs": job["runs"] - 1})
        if workflow.info().attempt < job.get("attempts", 1):
            raise ApplicationError("out of stock", type="NoStock")
        if job.get("reserves"):
            await workflow.execute_activity(reserve, start_to_close_timeout=timedelta(seconds=30))
        await workflow.wait_condition(lambda: self.goes_on or not job.get("waits"))
        return "x" * job["bytes"] if "bytes" in job else job.get("result")


async def main() -> None:
    client = await connect()
    if "--salted" in sys.argv:
        hiding = dataclasses.replace(
            client.data_converter, failure_converter_class=DefaultFailureConverterWithEncodedAttributes
        )
        client = Client(client.service_client, namespace=client.namespace, data_converter=hiding)
    async with Worker(
        client,
        task_queue="jobs",
        workflows=[Job],
        activities=[reserve],
        workflow_runner=UnsandboxedWorkflowRunner(),
        # A busy test machine would trip the deadlock detector.
        debug_mode=True,
    ):
        print("polling", file=sys.stderr)
        await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main())
