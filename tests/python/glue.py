"""Prints records in hex, as the aws-glue-schema-registry package writes them. Usage: glue.py FORMAT FOLDER

Each is written plain, and then compressed.
"""

import json
import sys
from pathlib import Path

import boto3
from aws_schema_registry import DataAndSchema, KafkaSerializer, SchemaRegistryClient, codec
from aws_schema_registry.avro import AvroSchema
from aws_schema_registry.jsonschema import JsonSchema
from grpc_tools import protoc

PROTO = """syntax = "proto3";
package shop;
message Order { message Line { string group = 1; int32 id = 2; } map<string, int32> counts = 1; }
message Audit { string group = 2; int32 id = 1; }
"""

kind, folder = sys.argv[1:]
client = SchemaRegistryClient(boto3.client("glue"))
value = {"group": "g0", "id": 7}
if kind == "protobuf":
    Path(folder, "shop.proto").write_text(PROTO)
    protoc.main(["protoc", f"-I{folder}", f"--python_out={folder}", "shop.proto"])
    sys.path.append(folder)
    import shop_pb2

    # The package has no Protobuf. By name, the messages are Audit, Order, Order.CountsEntry and Order.Line.
    version = client.get_or_register_schema_version(PROTO, kind, "PROTOBUF").version_id
    record = codec.encode(b"\x03" + shop_pb2.Order.Line(**value).SerializeToString(), version)
else:
    fields = [{"name": "group", "type": "string"}, {"name": "id", "type": "int"}]
    avro = json.dumps({"type": "record", "name": "Line", "fields": fields})
    schema = AvroSchema(avro) if kind == "avro" else JsonSchema(json.dumps({"type": "object"}))
    record = KafkaSerializer(client).serialize(kind, DataAndSchema(value, schema))
print(record.hex())
print(codec.encode(*codec.decode(record), compression=True).hex())
