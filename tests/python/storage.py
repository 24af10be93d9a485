"""Temporal's external storage, kept in memory. Run, it publishes 300 KB and then a little to a workflow."""

import asyncio
import dataclasses
import os
import sys

from temporalio.client import Client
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


CONVERTER = dataclasses.replace(DataConverter.default, external_storage=ExternalStorage(drivers=[Memory()]))


async def main(workflow_id):
    address, namespace = os.environ["TEMPORAL_ADDRESS"], os.environ["TEMPORAL_NAMESPACE"]
    client = await Client.connect(address, namespace=namespace, data_converter=CONVERTER)
    async with WorkflowStreamClient.create(client, workflow_id) as stream:
        for note in ("x" * 300_000, "small"):
            stream.topic("notes").publish(note)
            await stream.flush()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
    # The SDK's threads can crash an interpreter that is shutting down.
    os._exit(0)
