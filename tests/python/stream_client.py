"""Publishes into and subscribes to an accumulator with the stock client, over two rollovers and its end."""

import asyncio
import json
import os
import sys

from temporalio.client import Client
from temporalio.contrib.workflow_streams import WorkflowStreamClient


async def main(workflow_id: str) -> None:
    client = await Client.connect(os.environ["TEMPORAL_ADDRESS"], namespace=os.environ["TEMPORAL_NAMESPACE"])
    handle = client.get_workflow_handle(workflow_id)

    async def publish() -> None:
        async with WorkflowStreamClient.create(client, workflow_id) as stream:
            number = 0
            while (await handle.query("status"))["rollovers"] < 2:
                stream.topic("notes").publish(number)
                await stream.flush()
                number += 1
                await asyncio.sleep(0.2)
        await handle.signal("close")

    async def subscribe() -> None:
        async for item in WorkflowStreamClient.create(client, workflow_id).subscribe():
            print(json.dumps({"offset": item.offset, "topic": item.topic, "data": item.data}))

    await asyncio.gather(publish(), subscribe())


asyncio.run(main(sys.argv[1]))
# The SDK's threads can crash an interpreter that is shutting down.
os._exit(0)
