"""An activity worker that takes weir's batches. Start it with `python activity.py`."""

import asyncio
import json
import os
from dataclasses import dataclass
from typing import Any

from temporalio import activity
from temporalio.client import Client
from temporalio.worker import Worker


@dataclass
class Item:
    key: str
    value: Any
    topic: str
    partition: int
    offset: int
    timestamp: int


@dataclass
class Batch:
    group: str
    # The same on every retry: use it as the idempotency key of whatever you write.
    batch_id: str
    reason: str
    items: list[Item]


@activity.defn
async def process(batch: Batch) -> dict[str, int]:
    quantity = sum(item.value.get("quantity", 1) for item in batch.items)
    line = {"order": batch.group, "batch_id": batch.batch_id, "lines": len(batch.items), "quantity": quantity}
    print(json.dumps(line), flush=True)
    return {"quantity": quantity}


async def connect() -> Client:
    return await Client.connect(
        os.environ.get("TEMPORAL_ADDRESS", "127.0.0.1:7233"),
        namespace=os.environ.get("TEMPORAL_NAMESPACE", "default"),
    )


async def main() -> None:
    await Worker(await connect(), task_queue="billing", activities=[process]).run()


if __name__ == "__main__":
    asyncio.run(main())
