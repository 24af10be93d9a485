"""Workflows that are queued, updated and ended from outside, on the task queue `jobs`."""

import asyncio
import sys
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ApplicationError
from temporalio.worker import UnsandboxedWorkflowRunner, Worker
from worker import connect


@workflow.defn
class Job:
    """Ends as its argument says."""

    def __init__(self) -> None:
        self.finished = False

    @workflow.signal
    def finish(self, _: Any) -> None:
        self.finished = True

    @workflow.run
    async def run(self, job: dict) -> int:
        if job.get("millis"):
            await workflow.sleep(job["millis"] / 1000)
        if job.get("end") == "continue":
            workflow.continue_as_new({**job, "end": "complete"})
        if job.get("end") == "fail":
            raise ApplicationError("as scripted")
        await workflow.wait_condition(lambda: job.get("end") != "wait" or self.finished)
        return job["id"]


@workflow.defn
class Account:
    """Continues as new after every `per_run` updates and signals."""

    def __init__(self) -> None:
        self.taken = 0
        self.released = False

    @workflow.update
    async def book(self, entry: dict) -> int:
        self.taken += 1
        if entry.get("millis"):
            await workflow.sleep(entry["millis"] / 1000)
        await workflow.wait_condition(lambda: entry.get("end") != "wait" or self.released)
        if entry.get("end") == "fail":
            raise ApplicationError("overdrawn", type="Overdrawn")
        return entry["id"]

    @book.validator
    def check(self, entry: dict) -> None:
        if entry.get("end") == "reject":
            raise ApplicationError("no such currency", type="Invalid")

    @workflow.signal
    def note(self, _: Any) -> None:
        self.taken += 1

    @workflow.signal
    def release(self) -> None:
        self.released = True

    @workflow.run
    async def run(self, per_run: int) -> None:
        await workflow.wait_condition(lambda: self.taken >= per_run and workflow.all_handlers_finished())
        workflow.continue_as_new(per_run)


async def main() -> None:
    runner = UnsandboxedWorkflowRunner()
    # A busy test machine would trip the deadlock detector.
    async with Worker(
        await connect(), task_queue="jobs", workflows=[Job, Account], workflow_runner=runner, debug_mode=True
    ):
        print("polling", file=sys.stderr)
        await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main())
