// The workflows of examples/go, and a host of a stream.

import { defaultPayloadConverter } from "@temporalio/common";
import { condition, defineSignal, setHandler, sleep, type WorkflowInterceptors } from "@temporalio/workflow";
import { WorkflowStream, type WorkflowStreamState } from "@temporalio/workflow-streams/workflow";

interface OrderEvent {
  type: string;
  quantity: number;
  note: string;
}

let tenant = "";

export const interceptors = (): WorkflowInterceptors => ({
  inbound: [
    {
      execute(input, next) {
        tenant = input.headers.tenant ? defaultPayloadConverter.fromPayload(input.headers.tenant) : "";
        return next(input);
      },
    },
  ],
});

export async function Order(first: OrderEvent): Promise<{ tenant: string; events: string[] }> {
  const events = [first];
  setHandler(defineSignal<[OrderEvent]>("advance"), (event) => void events.push(event));
  await condition(() => events.some((event) => event.type === "shipped"));
  return { tenant, events: events.map(({ type, quantity, note }) => `${type}/${quantity}/${note}`) };
}

export async function Archive(record: Uint8Array): Promise<number> {
  return record.length;
}

interface Script {
  runs?: number;
  events: number;
  /** Between events, in milliseconds. */
  pause?: number;
  padding?: number;
  /** Each run waits for the mirror's signal, and then drops what is copied. */
  waits?: boolean;
  /** Each run starts a stream of its own. */
  forgets?: boolean;
  /** The last run never ends. */
  stays?: boolean;
  published?: number;
  state?: WorkflowStreamState;
}

export async function Publisher(script: Script): Promise<void> {
  const stream = new WorkflowStream(script.state);
  let copied = 0;
  setHandler(defineSignal<[number]>("ack"), (offset) => {
    copied = offset;
    stream.truncate(offset);
  });
  let published = script.published ?? 0;
  for (let count = 0; count < script.events; count++) {
    if (script.pause) await sleep(script.pause);
    stream.topic("numbers").publish({ n: published++, pad: "x".repeat(script.padding ?? 0) });
  }
  if (script.waits) await condition(() => copied >= published);
  const runs = (script.runs ?? 1) - 1;
  const next = { ...script, runs, published };
  if (runs > 0) await stream.continueAsNew<typeof Publisher>((state) => [script.forgets ? next : { ...next, state }]);
  await condition(() => !script.stays);
}
