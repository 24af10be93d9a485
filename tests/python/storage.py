"""Temporal's external storage, in memory or with the stock S3 driver.

Run, it publishes to a workflow. Usage: storage.py WORKFLOW_ID [memory|s3] [BYTES] [--subscribe|--as-reference]
The first event has that many bytes, and the second is small.
"""

import asyncio
import os
import sys

import aioboto3
from temporalio.client import Client
from temporalio.contrib.aws.s3driver import S3StorageDriver
from temporalio.contrib.aws.s3driver.aioboto3 import new_aioboto3_client
from temporalio.contrib.workflow_streams import WorkflowStreamClient
from temporalio.converter import DataConverter, ExternalStorage, StorageDriver, StorageDriverClaim


class Memory(StorageDriver):
    def __init__(self):
        self.payloads = []

    def name(self):
        return "memory"

    async def store(self, context, payloads):
        first = len(self.payloads)
        self.payloads += payloads
        return [StorageDriverClaim({"index": str(index)}) for index in range(first, len(self.payloads))]

    async def retrieve(self, context, claims):
        return [self.payloads[int(claim.claim_data["index"])] for claim in claims]


async def storage(kind):
    if kind == "memory":
        return ExternalStorage(drivers=[Memory()])
    s3 = await aioboto3.Session().client("s3").__aenter__()
    driver = S3StorageDriver(new_aioboto3_client(s3), "payloads")
    return ExternalStorage(drivers=[driver], payload_size_threshold=int(os.environ.get("THRESHOLD", "262144")))


async def main(workflow_id, kind="memory", size="300000", option=None):
    address, namespace = os.environ["TEMPORAL_ADDRESS"], os.environ["TEMPORAL_NAMESPACE"]
    converter = DataConverter(external_storage=await storage(kind))
    client = await Client.connect(address, namespace=namespace, data_converter=converter)
    note = "x" * int(size)
    if option == "--as-reference":
        [note] = await converter.encode([note])
    async with WorkflowStreamClient.create(client, workflow_id) as stream:
        for event in (note, "small"):
            stream.topic("notes").publish(event)
            await stream.flush()
    if option == "--subscribe":
        async for item in WorkflowStreamClient.create(client, workflow_id).subscribe("notes"):
            print(len(item.data))
            if item.data == "small":
                break


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
    # The SDK's threads can crash an interpreter that is shutting down.
    os._exit(0)
