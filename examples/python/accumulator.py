"""An accumulator of your own, whose windows weir's bridge times. Start it with `python accumulator.py`."""

import asyncio
from collections import deque
from dataclasses import dataclass
from datetime import timedelta

from temporalio import workflow
from temporalio.worker import Worker

with workflow.unsafe.imports_passed_through():
    from activity import Batch, Item, connect, process

# These two keep a batch and the carried state far below Temporal's 2 MiB, for items of up to 1 KB.
MAX_ITEMS = 500
REMEMBERED_KEYS = 10_000


@dataclass
class AddItems:
    items: list[Item]
    # Why these items end their window, if they do.
    close: str | None = None
    # The group is not quiet yet, so the bridge will signal again.
    more: bool = False


@workflow.defn
class OrderAccumulator:
    @workflow.init
    def __init__(self, group: str, seen: list[str]) -> None:
        self.group = group
        self.seen = dict.fromkeys(seen)
        self.window: list[Item] = []
        self.closed: deque[Batch] = deque()
        self.batches = 0
        self.is_quiet = False

    @workflow.signal(name="add-items")
    def add_items(self, signal: AddItems) -> None:
        if self.is_quiet:
            # Read live, the workflow would have completed by now.
            self.seen.clear()
        # A handler only enqueues, so a signal that comes during the activity joins a later batch.
        for item in signal.items:
            if item.key not in self.seen:
                self.seen[item.key] = None
                self.window.append(item)
            if len(self.window) == MAX_ITEMS:
                self.close_window("max_items")
        self.is_quiet = not signal.more
        # A replayed dead letter says neither, and is handed on at once.
        if signal.close or self.is_quiet:
            self.close_window(signal.close or "flush")

    @workflow.signal
    def flush(self) -> None:
        self.is_quiet = True
        self.close_window("flush")

    def close_window(self, reason: str) -> None:
        if self.window:
            self.batches += 1
            self.closed.append(Batch(self.group, f"{workflow.info().run_id}-{self.batches}", reason, self.window))
            self.window = []

    @workflow.run
    async def run(self, group: str, seen: list[str]) -> None:
        is_long = workflow.info().is_continue_as_new_suggested
        while True:
            await workflow.wait_condition(lambda: bool(self.closed) or self.is_quiet or is_long())
            if is_long():
                self.close_window("max_bytes")
            # Nothing is awaited between these checks and the end of the run, so no signal is left behind.
            if self.closed:
                batch = self.closed.popleft()
                await workflow.execute_activity(process, batch, start_to_close_timeout=timedelta(minutes=1))
            elif self.is_quiet:
                return
            else:
                workflow.continue_as_new(args=[group, list(self.seen)[-REMEMBERED_KEYS:]])


async def main() -> None:
    await Worker(await connect(), task_queue="orders", workflows=[OrderAccumulator], activities=[process]).run()


if __name__ == "__main__":
    asyncio.run(main())
