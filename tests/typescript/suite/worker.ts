// A worker on the task queue `billing`. With EXTERNAL_STORAGE it has the stock S3 driver.

import { S3Client } from "@aws-sdk/client-s3";
import { defaultPayloadConverter } from "@temporalio/common";
import { ExternalStorage } from "@temporalio/common/lib/converter/extstore";
import { S3StorageDriver } from "@temporalio/external-storage-s3";
import { AwsSdkS3StorageDriverClient } from "@temporalio/external-storage-s3-aws-sdk";
import { type ActivityInterceptors, NativeConnection, Worker } from "@temporalio/worker";

interface Batch {
  group: string;
  items: { value: { quantity: number } }[];
}

async function bill(batch: Batch, tenant: string): Promise<void> {
  const quantity = batch.items.reduce((sum, item) => sum + item.value.quantity, 0);
  console.log(JSON.stringify({ order: batch.group, lines: batch.items.length, quantity, tenant }));
}

const passTenant = (): ActivityInterceptors => ({
  inbound: {
    execute: (input, next) =>
      next({ ...input, args: [...input.args, defaultPayloadConverter.fromPayload(input.headers.tenant)] }),
  },
});

function storage(): ExternalStorage {
  const { AWS_ENDPOINT_URL: endpoint, AWS_DEFAULT_REGION: region } = process.env;
  const client = new AwsSdkS3StorageDriverClient(new S3Client({ endpoint, region, forcePathStyle: true }));
  return new ExternalStorage({ drivers: [new S3StorageDriver({ client, bucket: "payloads" })] });
}

async function main(): Promise<void> {
  const worker = await Worker.create({
    connection: await NativeConnection.connect({ address: process.env.TEMPORAL_ADDRESS }),
    namespace: process.env.TEMPORAL_NAMESPACE,
    taskQueue: "billing",
    workflowBundle: { codePath: `${__dirname}/workflows.bundle.js` },
    activities: { process: bill },
    interceptors: { activity: [passTenant] },
    dataConverter: {
      payloadConverterPath: require.resolve("./converter"),
      externalStorage: process.env.EXTERNAL_STORAGE ? storage() : undefined,
    },
  });
  await worker.run();
}

void main();
