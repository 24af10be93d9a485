// Publishes into and subscribes to an accumulator with the stock client, over two rollovers and its end.

import { setTimeout } from "node:timers/promises";

import { Client, Connection } from "@temporalio/client";
import { WorkflowStreamClient } from "@temporalio/workflow-streams/client";

async function main(workflowId: string): Promise<void> {
  const connection = await Connection.connect({ address: process.env.TEMPORAL_ADDRESS });
  const client = new Client({ connection, namespace: process.env.TEMPORAL_NAMESPACE });
  const handle = client.workflow.getHandle(workflowId);

  async function publish(): Promise<void> {
    const stream = WorkflowStreamClient.create(client, workflowId);
    for (let number = 0; (await handle.query<{ rollovers: number }>("status")).rollovers < 2; number++) {
      stream.topic("notes").publish(number);
      await stream.flush();
      await setTimeout(200);
    }
    await stream[Symbol.asyncDispose]();
    await handle.signal("close");
  }

  async function subscribe(): Promise<void> {
    const stream = WorkflowStreamClient.create(client, workflowId);
    for await (const { offset, topic, data } of stream.subscribe(undefined, 0, { resultType: true })) {
      console.log(JSON.stringify({ offset, topic, data }));
    }
  }

  await Promise.all([publish(), subscribe()]);
  await connection.close();
}

void main(process.argv[2]);
