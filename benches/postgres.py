"""Temporal's own server, with its four services in one process, over a PostgreSQL that commits to disk."""

import json
import os
import random
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rig
import usage

NOBODY = 65534
SERVICES = ("frontend", "history", "matching", "worker")
DATABASES = ("temporal", "visibility")
# For each service and database.
CONNECTIONS = 20
HISTORY_SHARDS = 4


def program(name: str) -> str:
    return str(Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip(), name))


def low_ports() -> Iterator[int]:
    """Free ones that fit the smallint in which Temporal keeps a member's port."""
    for port in random.sample(range(10_000, 1 << 15), 100):
        with suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port


def configuration(port: int, metrics_port: int, database_port: int) -> dict[str, Any]:
    connection = {"pluginName": "postgres12", "connectAddr": f"127.0.0.1:{database_port}", "connectProtocol": "tcp"}
    pool = {"user": "temporal", "maxConns": CONNECTIONS, "maxIdleConns": CONNECTIONS}
    stores = {name: {"sql": {**connection, **pool, "databaseName": name}} for name in DATABASES}
    ports = {name: port if name == "frontend" else rig.free_port() for name in SERVICES}
    member_ports = low_ports()
    cluster = {"enabled": True, "initialFailoverVersion": 1, "rpcName": "frontend", "rpcAddress": f"127.0.0.1:{port}"}
    return {
        "log": {"level": "fatal"},
        "persistence": {
            "defaultStore": "temporal",
            "visibilityStore": "visibility",
            "numHistoryShards": HISTORY_SHARDS,
            "datastores": stores,
        },
        "global": {
            "membership": {"maxJoinDuration": "120s", "broadcastAddress": "127.0.0.1"},
            "metrics": {"prometheus": {"timerType": "histogram", "listenAddress": f"127.0.0.1:{metrics_port}"}},
        },
        "services": {
            name: {"rpc": {"grpcPort": own, "membershipPort": next(member_ports), "bindOnLocalHost": True}}
            for name, own in ports.items()
        },
        "clusterMetadata": {
            "failoverVersionIncrement": 10,
            "masterClusterName": "active",
            "currentClusterName": "active",
            "clusterInformation": {"active": cluster},
        },
    }


@dataclass
class Postgres:
    port: int
    pid: int

    def run(self, sql: str) -> str:
        address = f"postgresql://temporal@127.0.0.1:{self.port}/postgres"
        return subprocess.check_output([program("psql"), "-XAtc", sql, address], text=True).strip()

    def describe(self) -> str:
        version = self.run("SHOW server_version").split()[0]
        return f"Temporal's server in one process, with {HISTORY_SHARDS} history shards, over PostgreSQL {version}"

    def create_template(self, name: str) -> None:
        connection = f"--plugin postgres12 --ep 127.0.0.1 -p {self.port} -u temporal --db {name}"
        for step in ("create-database", "setup-schema -v 0.0", f"update-schema --schema-name postgresql/v12/{name}"):
            command = [str(rig.TOOLS / "services/sql"), *connection.split(), *step.split()]
            subprocess.run(command, check=True, capture_output=True)
        # A schema's version is kept under its database's name, so each copy takes that name.
        self.run(f"ALTER DATABASE {name} RENAME TO {name}_template")

    @contextmanager
    def temporal(self, _on_disk: bool) -> Iterator[rig.Temporal]:
        port, metrics_port = rig.free_port(), rig.free_port()
        address = f"127.0.0.1:{port}"
        with ExitStack() as stack:
            for name in DATABASES:
                self.run(f"CREATE DATABASE {name} TEMPLATE {name}_template")
                stack.callback(self.run, f"DROP DATABASE {name} WITH (FORCE)")
            file = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".yaml"))
            json.dump(configuration(port, metrics_port, self.port), file)
            file.flush()
            services = [word for name in SERVICES for word in ("--service", name)]
            command = [rig.TOOLS / "services/server", "--allow-no-auth", "--config-file", file.name, "start", *services]
            server = stack.enter_context(rig.running(*command))

            def has_namespace() -> bool:
                if server.poll() is not None:
                    raise RuntimeError("Temporal's server has ended")
                return rig.is_listening(port) and any(
                    rig.temporal_accepts(address, "operator", "namespace", verb, "--namespace", "default")
                    for verb in ("create", "describe")
                )

            rig.wait_until(has_namespace, seconds=120)
            yield rig.Temporal(
                address, metrics_port, lambda: rig.cpu_seconds(server) + usage.cpu_seconds_with_children(self.pid)
            )


@contextmanager
def postgres() -> Iterator[Postgres]:
    # PostgreSQL refuses to run as root.
    user: dict[str, Any] = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    port = rig.free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            os.chown(folder, NOBODY, NOBODY)
        create = [program("initdb"), "--auth=trust", "--encoding=UTF8", "--no-sync", "--username=temporal", folder]
        subprocess.run(create, check=True, stdout=subprocess.DEVNULL, cwd="/", **user)
        command = [program("postgres"), "-D", folder, f"--port={port}", "--listen_addresses=127.0.0.1"]
        command += ["--unix_socket_directories=", "--log_min_messages=panic"]
        command += [f"--max_connections={len(SERVICES) * len(DATABASES) * CONNECTIONS + 40}"]
        with subprocess.Popen(command, cwd="/", **user) as process:
            try:
                ready = [program("pg_isready"), "--quiet", "--host=127.0.0.1", f"--port={port}"]
                rig.wait_until(lambda: subprocess.run(ready, check=False).returncode == 0, seconds=60)
                database = Postgres(port, process.pid)
                for name in DATABASES:
                    database.create_template(name)
                yield database
            finally:
                # SIGKILL would leave its children running.
                process.send_signal(signal.SIGQUIT)
