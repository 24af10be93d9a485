"""An accumulator of your own, fed by weir's bridge. Start it with `python accumulator.py`."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from temporalio import workflow
from temporalio.worker import Worker

with workflow.unsafe.imports_passed_through():
    from activity import Batch, Item, connect, process

MAX_WAIT = timedelta(minutes=5)
# These two keep a batch and the carried state far below Temporal's 2 MiB, for items of up to 1 KB.
MAX_ITEMS = 500
REMEMBERED_KEYS = 10_000


@dataclass
class AddItems:
    items: list[Item]


@workflow.defn
class OrderAccumulator:
    @workflow.init
    def __init__(self, group: str, quiet_seconds: float, seen: list[str]) -> None:
        self.seen = dict.fromkeys(seen)
        self.pending: deque[Item] = deque()
        self.last_signal = workflow.now()
        self.flush_asked = False
        self.batches = 0

    @workflow.signal(name="add-items")
    def add_items(self, signal: AddItems) -> None:
        # A handler only enqueues, so a signal that comes during the activity joins the next batch.
        self.last_signal = workflow.now()
        for item in signal.items:
            if item.key not in self.seen:
                self.seen[item.key] = None
                self.pending.append(item)

    @workflow.signal
    def flush(self) -> None:
        self.flush_asked = True

    @workflow.run
    async def run(self, group: str, quiet_seconds: float, seen: list[str]) -> None:
        while True:
            reason = await self.window_closes(timedelta(seconds=quiet_seconds))
            if self.pending:
                await self.hand_on(group, reason)
            # Nothing is awaited between these checks and the end of the run, so no signal is left behind.
            if not self.pending and reason in ("inactivity", "flush"):
                return
            if not self.pending and workflow.info().is_continue_as_new_suggested():
                workflow.continue_as_new(args=[group, quiet_seconds, list(self.seen)[-REMEMBERED_KEYS:]])

    async def window_closes(self, quiet: timedelta) -> str:
        overdue = workflow.now() + MAX_WAIT
        while not self.early_reason():
            left = min(self.last_signal + quiet, overdue) - workflow.now()
            if left <= timedelta(0):
                return "max_wait" if workflow.now() >= overdue else "inactivity"
            with suppress(asyncio.TimeoutError):
                await workflow.wait_condition(lambda: bool(self.early_reason()), timeout=left)
        return self.early_reason()

    def early_reason(self) -> str:
        if len(self.pending) >= MAX_ITEMS:
            return "max_items"
        if workflow.info().is_continue_as_new_suggested():
            return "max_bytes"
        return "flush" if self.flush_asked else ""

    async def hand_on(self, group: str, reason: str) -> None:
        items = [self.pending.popleft() for _ in range(min(len(self.pending), MAX_ITEMS))]
        self.flush_asked = self.flush_asked and bool(self.pending)
        self.batches += 1
        batch = Batch(group, f"{workflow.info().run_id}-{self.batches}", reason, items)
        await workflow.execute_activity(process, batch, start_to_close_timeout=timedelta(minutes=1))


async def main() -> None:
    await Worker(await connect(), task_queue="orders", workflows=[OrderAccumulator], activities=[process]).run()


if __name__ == "__main__":
    asyncio.run(main())
