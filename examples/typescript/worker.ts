// An activity worker that takes weir's batches. Start it with `npm install && npm start`.

import { NativeConnection, Worker } from "@temporalio/worker";

interface Item {
  key: string;
  value: { quantity?: number };
  topic: string;
  partition: number;
  offset: number;
  timestamp: number;
}

interface Batch {
  group: string;
  /** The same on every retry: use it as the idempotency key of whatever you write. */
  batch_id: string;
  reason: "inactivity" | "flush" | "max_wait" | "max_items" | "max_bytes";
  items: Item[];
}

async function bill(batch: Batch): Promise<{ quantity: number }> {
  const quantity = batch.items.reduce((sum, item) => sum + (item.value.quantity ?? 1), 0);
  console.log(JSON.stringify({ order: batch.group, batch_id: batch.batch_id, lines: batch.items.length, quantity }));
  return { quantity };
}

async function main(): Promise<void> {
  const worker = await Worker.create({
    connection: await NativeConnection.connect({ address: process.env.TEMPORAL_ADDRESS ?? "127.0.0.1:7233" }),
    namespace: process.env.TEMPORAL_NAMESPACE ?? "default",
    taskQueue: "billing",
    activities: { process: bill },
  });
  await worker.run();
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
