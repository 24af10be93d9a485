// The SDK's own converter, with the message of examples/protobuf/order.proto.

import { DefaultPayloadConverterWithProtobufs } from "@temporalio/common/lib/protobufs";
import { Root } from "protobufjs/light";

const fields = {
  orderId: { type: "string", id: 1 },
  type: { type: "string", id: 2 },
  quantity: { type: "int32", id: 3 },
  note: { type: "string", id: 4 },
};
const root = Root.fromJSON({ nested: { shop: { nested: { OrderEvent: { fields } } } } });

export const payloadConverter = new DefaultPayloadConverterWithProtobufs({
  protobufRoot: root as unknown as Record<string, unknown>,
});
