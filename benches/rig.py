"""The benchmark's servers, backlogs and measured processes."""

import io
import json
import os
import re
import socket
import struct
import subprocess
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

import usage

HERE = Path(__file__).resolve().parent
TOOLS = HERE.parent / ".tools"
TEMPORAL_CLI = TOOLS / "venv/bin/temporal"
WEIR = os.environ.get("WEIR_BINARY", str(HERE.parent / "target/release/weir"))
PARTITIONS = 4
MAX_RECORD_BYTES = 50_000_000
PATIENCE_SECONDS = 900


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def wait_until(holds: Callable[[], object], pause: float = 0.1, seconds: float = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("a contender or a server made no progress")
        time.sleep(pause)


@contextmanager
def running(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment |= {"WEIR_LOG": "error,temporalio_client=off", "AWS_EC2_METADATA_DISABLED": "true"}
    environment |= {"AWS_ACCESS_KEY_ID": "made-up", "AWS_SECRET_ACCESS_KEY": "made-up"}
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass
class Kafka:
    brokers: str
    pid: int


@contextmanager
def kafka() -> Iterator[Kafka]:
    port, controller = free_port(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        properties = Path(folder, "server.properties")
        properties.write_text(
            f"process.roles=broker,controller\nnode.id=1\nlog.dirs={folder}/data\n"
            f"controller.quorum.voters=1@127.0.0.1:{controller}\ncontroller.listener.names=CONTROLLER\n"
            f"listeners=PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}\n"
            "offsets.topic.replication.factor=1\noffsets.topic.num.partitions=1\ngroup.initial.rebalance.delay.ms=0\n"
            "transaction.state.log.replication.factor=1\ntransaction.state.log.min.isr=1\n"
            "transaction.state.log.num.partitions=1\nbroker.session.timeout.ms=60000\n"
        )
        java = ["java", "-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error", "-cp", f"{TOOLS}/kafka/*"]
        format_storage = ["kafka.tools.StorageTool", "format", "-t", "d2Vpci1iZW5jaC1rYWZrYQ", "-c", str(properties)]
        subprocess.run([*java, *format_storage], check=True, stdout=subprocess.DEVNULL)
        with running(*java, "kafka.Kafka", properties) as process:
            wait_until(lambda: is_listening(port))
            yield Kafka(f"127.0.0.1:{port}", process.pid)


@dataclass
class Temporal:
    address: str
    metrics_port: int
    cpu_seconds: Callable[[], float]

    def counts(self) -> Callable[[str, str], float]:
        """The frontend's metrics as they are now, by name and the start of an operation's name."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.metrics_port}/metrics") as response:
            text = response.read().decode()

        def total(name: str, operation: str) -> float:
            labels = f'namespace="default".*operation="{operation}.*service_name="frontend"'
            return sum(map(float, re.findall(rf"^{name}{{.*{labels}.*}} (\S+)$", text, re.MULTILINE)))

        return total

    def accepted(self, operation: str) -> float:
        total = self.counts()
        return total("service_requests", operation) - total("service_error_with_type", operation)

    def costs(self) -> dict[str, float]:
        """The billable actions and the calls that it has counted, and the CPU that it has used."""
        total = self.counts()
        return {
            # `action` leaves out standalone activities.
            "actions": total("action", "") + self.accepted("StartActivityExecution"),
            "calls": total("service_requests", ""),
            "queries": total("service_requests", "QueryWorkflow"),
            "describes": total("service_requests", "DescribeWorkflowExecution"),
            "server_cpu_ms": 1000 * self.cpu_seconds(),
        }


@contextmanager
def dev_server(on_disk: bool) -> Iterator[Temporal]:
    port, metrics_port = free_port(), free_port()
    command = [TEMPORAL_CLI, "server", "start-dev", "--headless", "--log-level", "never"]
    command += ["--port", port, "--metrics-port", metrics_port]
    pragmas = ["--sqlite-pragma", "journal_mode=WAL", "--sqlite-pragma", "synchronous=OFF"]
    with (
        tempfile.TemporaryDirectory() as folder,
        running(*command, *(["--db-filename", f"{folder}/temporal.db", *pragmas] if on_disk else [])) as process,
    ):
        wait_until(lambda: is_listening(port))
        yield Temporal(f"127.0.0.1:{port}", metrics_port, lambda: cpu_seconds(process))


# A run chooses one kind of server for all of its trials.
start_server: Callable[[bool], AbstractContextManager[Temporal]] = dev_server


def temporal_accepts(address: str, *arguments: str) -> bool:
    command = [str(TEMPORAL_CLI), *arguments, "--address", address]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@contextmanager
def temporal_server(on_disk: bool = False) -> Iterator[Temporal]:
    with start_server(on_disk) as server:
        # One call that starts a workflow, so that no contender pays for the server's first.
        wait_until(lambda: temporal_accepts(server.address, "workflow", "start", "--type", "warm-up", "-t", "none"))
        yield server


@contextmanager
def temporal(on_disk: bool = False) -> Iterator[str]:
    with temporal_server(on_disk) as server:
        yield server.address


def new_topic(brokers: str, partitions: int = PARTITIONS) -> str:
    name, admin = f"t{uuid.uuid4().hex[:5]}", AdminClient({"bootstrap.servers": brokers})
    admin.create_topics([NewTopic(name, partitions, config={"max.message.bytes": str(MAX_RECORD_BYTES)})])[
        name
    ].result()
    return name


def order_json(group: int, number: int) -> bytes:
    """200 bytes."""
    return b'{"order_id":"order-%06d","item_id":"item-%08d","quantity":3,"price":19.99,"note":"%s"}' % (
        group,
        number,
        b"x" * 110,
    )


def order_avro(group: int, number: int) -> bytes:
    return AVRO_ORDER.replace(b"order-000000", b"order-%06d" % group).replace(b"item-00000000", b"item-%08d" % number)


def order_protobuf(group: int, number: int) -> bytes:
    """The message of order.proto."""
    price = struct.pack("<d", 19.99)
    return b"\x0a\x0corder-%06d\x12\x0ditem-%08d\x18\x03\x21%s\x2a\x6e%s" % (group, number, price, b"x" * 110)


def encode_avro(order: bytes) -> bytes:
    body = io.BytesIO()
    fastavro.schemaless_writer(body, json.loads((HERE / "order.avsc").read_text()), json.loads(order))
    return body.getvalue()


AVRO_ORDER = encode_avro(order_json(0, 0))


@dataclass(frozen=True)
class Backlog:
    brokers: str
    topic: str
    events: int
    groups: int


def fill(work: Backlog, producer: Producer, encode: Callable[[int, int], bytes]) -> None:
    for number in range(work.events):
        producer.produce(work.topic, encode(number % work.groups, number), struct.pack(">I", number % work.groups))
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()


def backlog(brokers: str, events: int, groups: int, encode: Callable[[int, int], bytes] = order_json) -> Backlog:
    work = Backlog(brokers, new_topic(brokers), events, groups)
    fill(work, Producer({"bootstrap.servers": brokers, "linger.ms": 50}), encode)
    return work


def cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    return usage.cpu_seconds(process.pid)


@dataclass
class Weir:
    process: subprocess.Popen[bytes]
    port: int
    config: str

    def metric(self, name: str) -> float:
        if self.process.poll() is not None:
            raise RuntimeError("weir has ended")
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/metrics") as response:
            return sum(map(float, re.findall(rf"^weir_{name}{{.*}} (\S+)$", response.read().decode(), re.MULTILINE)))

    def delivered(self) -> float:
        """The items of a call that timed out and still landed count as skipped."""
        return self.metric("items_total") + self.metric("records_skipped_total")

    def peak_megabytes(self) -> float:
        return usage.megabytes(self.process.pid, "VmHWM")


@contextmanager
def weir_config(
    brokers: str, address: str, routes: dict[str, dict[str, Any]], storage: object = None, **sections: object
) -> Iterator[str]:
    keys = {"group_key": "value.order_id", "item_key": "value.item_id"}
    config = {
        "kafka": {"brokers": brokers},
        "temporal": {"address": address, "namespace": "default", "external_storage": storage},
        "routes": {name: keys | route for name, route in routes.items()},
        **sections,
    }
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(config, file)
        file.flush()
        yield file.name


@contextmanager
def weir(
    roles: str,
    brokers: str,
    address: str,
    route: dict[str, Any],
    mirror: dict[str, Any] | None = None,
    name: str = "",
    worker: dict[str, Any] | None = None,
    storage: dict[str, Any] | None = None,
    more_routes: Sequence[dict[str, Any]] = (),
) -> Iterator[Weir]:
    """Processes that work together need one `name`."""
    name, port = name or uuid.uuid4().hex[:8], free_port()
    routes = {name: route} | {f"{name}-{index}": other for index, other in enumerate(more_routes)}
    mirrors = {name: {"query": "WorkflowType = 'weir.Accumulator'", **mirror}} if mirror else {}
    http = {"listen": f"127.0.0.1:{port}"}
    with (
        weir_config(brokers, address, routes, storage, http=http, worker=worker or {}, mirrors=mirrors) as config,
        running(WEIR, "run", "-c", config, "--role", roles) as process,
    ):
        # It ends at once on a file that it refuses.
        wait_until(lambda: is_listening(port) or process.poll() is not None, pause=0.01)
        if process.returncode is not None:
            raise RuntimeError("weir has ended")
        yield Weir(process, port, config)
