"""A workflow that weir starts when an order is created, and signals from then on. Start it with `python order.py`."""

import asyncio
import json
import os
from dataclasses import dataclass
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import Worker


@dataclass
class Order:
    id: str
    total: int


@activity.defn
async def notify(order_id: str, paid: int, carrier: str) -> None:
    print(json.dumps({"order": order_id, "paid": paid, "carrier": carrier}), flush=True)


@workflow.defn
class OrderLifeCycle:
    def __init__(self) -> None:
        self.paid = 0
        self.carrier = ""

    @workflow.signal
    def pay(self, amount: int) -> None:
        self.paid += amount

    @workflow.signal
    def ship(self, carrier: str) -> None:
        self.carrier = carrier

    @workflow.run
    async def run(self, order: Order) -> None:
        await workflow.wait_condition(lambda: self.paid >= order.total and self.carrier != "")
        await workflow.execute_activity(
            notify, args=[order.id, self.paid, self.carrier], start_to_close_timeout=timedelta(seconds=10)
        )


async def main() -> None:
    client = await Client.connect(
        os.environ.get("TEMPORAL_ADDRESS", "127.0.0.1:7233"),
        namespace=os.environ.get("TEMPORAL_NAMESPACE", "default"),
    )
    await Worker(client, task_queue="orders", workflows=[OrderLifeCycle], activities=[notify]).run()


if __name__ == "__main__":
    asyncio.run(main())
