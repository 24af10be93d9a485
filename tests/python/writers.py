"""Writes records with other people's serializers. Usage: writers.py KIND BROKERS TOPIC REGISTRY_URL FOLDER"""

import importlib
import io
import json
import math
import struct
import sys
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import fastavro
import grpc_tools
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from grpc_tools import protoc

kind, brokers, topic, url, folder = sys.argv[1:6]
registry = SchemaRegistryClient({"url": url})
producer = Producer({"bootstrap.servers": brokers})


def logical(base, name, **more):
    return {"type": base, "logicalType": name, **more}


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": value} for key, value in fields.items()]}


def send(serializer, value, key=None):
    context = SerializationContext(topic, "value", [])
    producer.produce(topic, serializer(value, context), key, headers=context.headers)


def avro():
    money = record("shop.Money", amount=logical("bytes", "decimal", precision=20, scale=2), currency="string")
    registry.register_schema("money", Schema(json.dumps(money), "AVRO"))
    order = record(
        "shop.Order",
        group="string",
        id="long",
        note=["null", "string"],
        state={"type": "enum", "name": "State", "symbols": ["OPEN", "PAID"]},
        earlier=["null", "State"],
        total=["null", "shop.Money"],
        rate=["null", logical("fixed", "decimal", precision=9, scale=4, size=8) | {"name": "Rate"}],
        day=logical("int", "date"),
        cutoff=logical("long", "time-micros"),
        paid=["null", logical("long", "timestamp-millis")],
        local=logical("long", "local-timestamp-micros"),
        token=["null", logical("string", "uuid")],
        blob="bytes",
        odd={"type": "array", "items": "double"},
        tags={"type": "map", "values": "boolean"},
    )
    value = {
        "group": "A",
        "id": 9007199254740993,
        "note": 'a "b"\n',
        "state": "PAID",
        "earlier": "OPEN",
        "total": {"amount": Decimal("12.50"), "currency": "EUR"},
        "rate": Decimal("-0.0125"),
        "day": date(2026, 12, 18),
        "cutoff": time(17, 30, 0, 250),
        "paid": datetime(2026, 12, 18, 9, 15, 0, 120000, UTC),
        "local": datetime(1969, 12, 31, 23, 59, 59, 5),
        "token": uuid.UUID(int=255),
        "blob": b"\x00\xff",
        "odd": [1.5, math.nan, math.inf, -math.inf],
        "tags": {"gift": True},
    }
    send(
        AvroSerializer(registry, Schema(json.dumps(order), "AVRO", [SchemaReference("shop.Money", "money", 1)])), value
    )
    later = json.dumps(record("shop.Order", group="string", id="long", added="int"))
    send(AvroSerializer(registry, later), {"group": "A", "id": 2, "added": 7})
    in_header = AvroSerializer(registry, later, conf={"schema.id.serializer": header_schema_id_serializer})
    send(in_header, {"group": "A", "id": 3, "added": 8})


def avro_key():
    serializer = AvroSerializer(registry, json.dumps(record("Key", tenant="string", order="long")))
    producer.produce(topic, b"plain text", serializer({"tenant": "t", "order": 42}, SerializationContext(topic, "key")))


def avro_local():
    schema = record("Line", group="string", id="long")
    Path(folder, "line.avsc").write_text(json.dumps(schema))
    canonical = fastavro.schema.to_parsing_canonical_form(schema)
    marker = b"\xc3\x01" + bytes.fromhex(fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    for number, prefix in enumerate([b"", marker]):
        body = io.BytesIO()
        fastavro.schemaless_writer(body, schema, {"group": "A", "id": number})
        producer.produce(topic, prefix + body.getvalue())


def compiled_order():
    Path(folder, "money.proto").write_text('syntax = "proto3"; package shop; message Money { int64 cents = 1; }')
    Path(folder, "order.proto").write_text(
        """syntax = "proto3"; package shop; import "money.proto"; import "google/protobuf/timestamp.proto";
        message First { string group = 1; int32 id = 2; }
        message Order {
          enum State { OPEN = 0; PAID = 1; }
          message Line {
            string group = 1; int32 id = 2; Money unit_price = 3; State state = 4;
            google.protobuf.Timestamp at = 5; bytes blob = 6;
          }
        }"""
    )
    includes = [f"-I{folder}", f"-I{Path(grpc_tools.__file__).parent / '_proto'}"]
    outputs = [f"--python_out={folder}", f"--descriptor_set_out={folder}/order.desc", "--include_imports"]
    assert protoc.main(["protoc", *includes, *outputs, "money.proto", "order.proto"]) == 0
    sys.path.insert(0, folder)
    module = importlib.import_module("order_pb2")
    fields = {"unit_price": {"cents": 9007199254740993}, "state": "PAID", "at": {"seconds": 86400}, "blob": b"\x00\xff"}
    return module.First(group="A", id=1), module.Order.Line(group="A", id=2, **fields)


def protobuf():
    first, line = compiled_order()
    send(ProtobufSerializer(type(first), registry), first)
    send(ProtobufSerializer(type(line), registry), line)
    line.id = 3
    send(ProtobufSerializer(type(line), registry, {"schema.id.serializer": header_schema_id_serializer}), line)


def protobuf_local():
    producer.produce(topic, compiled_order()[1].SerializeToString())


def framed_json():
    send(JSONSerializer('{"title": "Line", "type": "object"}', registry), {"group": "A", "id": 1})


def compressed():
    for number, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        own = Producer({"bootstrap.servers": brokers, "compression.type": codec})
        own.produce(topic, json.dumps({"group": codec, "id": number, "pad": "x" * 5000}))
        assert own.flush(60) == 0


def unknown_id():
    producer.produce(topic, struct.pack(">bI", 0, 999) + b"\x02A")


def register_event():
    price = logical("bytes", "decimal", precision=6, scale=2)
    event = record("Event", n="long", price=["null", price], at=logical("long", "timestamp-millis"))
    registry.register_schema("events", Schema(json.dumps(event), "AVRO"))


def read_event():
    print(
        json.dumps(
            AvroDeserializer(registry)(bytes.fromhex(sys.argv[6]), SerializationContext(topic, "value")), default=str
        )
    )


globals()[kind]()
assert producer.flush(60) == 0
