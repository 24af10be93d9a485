"""Writes all that comes from weir's types: schemas/, the chart's schema and the configuration reference.

Usage: generate.py WEIR_BINARY [--check]. With --check it writes nothing, and fails where a file differs.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parent.parent
Schema = dict[str, Any]

# Values that go to Kubernetes as they are, and so take any key.
FREE_FORM = {"podSecurityContext", "securityContext", "labels"}
ROLE: Schema = {
    "type": "object",
    "additionalProperties": False,
    "properties": {"replicas": {"type": "integer", "minimum": 0}, "resources": {"type": "object"}},
}
SPECIAL: dict[str, Schema] = {
    "mode": {"enum": ["combined", "split", "sidecar"]},
    "kind": {"enum": ["none", "hpa", "keda"]},
    "pullPolicy": {"enum": ["Always", "IfNotPresent", "Never"]},
    "maxUnavailable": {"type": ["integer", "string"]},
    "bridge": ROLE,
    "worker": ROLE,
    "mirror": ROLE,
}
TYPES = {bool: "boolean", int: "integer", str: "string", list: "array", dict: "object"}

INTRODUCTION = """# Configuration

<!-- `make generate` writes this page from the types in src/config. -->

The file is YAML, and an unknown key is an error. `weir check -c FILE --offline` lists every error, and
`weir schema` prints a JSON Schema for your editor.

- `${NAME}` and `${NAME:-default}` read the environment, and `${file:/path}` reads a file. `$${` is a literal `${`.
- A key that starts with `x-` can hold YAML anchors. It is ignored, unless it is a route or a mirror with an input.
- A duration needs its unit: `100ms`, `10s`, `10 seconds`. In a size, `kb` and `KiB` both mean 1,024 bytes.
- A list of one may be written without brackets. [Decode and key records](formats.md#key-paths) has the syntax of paths.
- A key under an optional section is required only where that section is there.
"""

# The reference's sections: a title, the map that the keys are under, and their beginnings. A key goes to the section
# with its longest beginning, and in the order of these.
TASKS: list[tuple[str, str, str]] = [
    ("Connect to Kafka", "", "kafka.brokers kafka control_topic"),
    ("Connect to Temporal", "", "temporal.address temporal.namespace temporal"),
    ("Encrypt payloads", "", "temporal.codec.url temporal.codec"),
    ("Carry large records", "", "temporal.external_storage"),
    ("Use a schema registry", "", "schema_registry.url schema_registry.glue schema_registry"),
    ("Choose what a route reads", "routes", "topics topic_pattern consumer_group start_from"),
    (
        "Decode records",
        "routes",
        "format schema schema_ids encoding json_in_string split key_format key_schema key_window",
    ),
    (
        "Group, shape and skip records",
        "routes",
        "let group_key item_key resends item_value headers filter exclude tombstones",
    ),
    (
        "Reach a workflow",
        "routes",
        "delivery namespace workflow.type workflow.task_queue workflow.id workflow payload cases",
    ),
    ("Signal it", "routes", "signal.name signal.format signal.stream_topic missing_workflow"),
    ("Update it", "routes", "update reply_topic"),
    ("Gather batches", "routes", "accumulator.clock accumulator.inactivity accumulator"),
    ("Hand batches to an activity", "routes", "accumulator.activity.name accumulator.activity"),
    (
        "Limit the load on Temporal",
        "routes",
        "max_running signal.rate signal max_calls_per_second max_long_polls guard",
    ),
    ("Keep bad records", "routes", "dead_letter_topic dead_letter_limit"),
    (
        "Mirror streams to Kafka",
        "mirrors",
        "query workflow_ids namespace copy topic topics stream_topics closing_record ack_signal avro_subjects",
    ),
    (
        "Tune a mirror",
        "mirrors",
        (
            "poll_interval max_poll_interval max_long_polls max_calls_per_second max_lists_per_second hints hint_topic "
            "checkpoint_topic checkpoint_partitions checkpoint_ttl"
        ),
    ),
    ("Size and run the process", "", "buffer worker drain http"),
]


def schema_of_value(key: str, default: object) -> Schema:
    """The chart's own values take the shape of their defaults."""
    if key in SPECIAL:
        return SPECIAL[key]
    if isinstance(default, dict) and default and key not in FREE_FORM:
        properties = {name: schema_of_value(name, value) for name, value in default.items()}
        return {"type": "object", "additionalProperties": False, "properties": properties}
    return {"type": TYPES[type(default)]}


def values_schema(config: Schema) -> Schema:
    schema = schema_of_value("", yaml.safe_load((ROOT / "helm/weir/values.yaml").read_text()))
    own = {key: value for key, value in config.items() if key != "$schema"}
    schema["properties"] |= {"config": own, "global": {"type": "object"}}
    return {"$schema": config["$schema"], **schema}


def kind(schema: Schema) -> str:
    if "enum" in schema:
        return ", ".join(f"`{word}`" for word in schema["enum"] if word is not None)
    types = schema["type"] if isinstance(schema.get("type"), list) else [schema.get("type", "any")]
    plain = {"string": "text", "object": "map", "array": "list"}
    return str(schema.get("title") or plain.get(types[0], types[0]))


def rows(schema: Schema, prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, field in schema["properties"].items():
        if "properties" in field:
            yield from rows(field, f"{prefix}{name}.")
        elif prefix or name not in ("routes", "mirrors"):
            default = field.get("default")
            shown = "" if default in (None, [], {}) else f"`{json.dumps(default).strip(chr(34))}`"
            shown = "required" if name in schema.get("required", []) else shown
            meaning = " ".join(field.get("description", "").split())
            yield prefix + name, f"| `{prefix}{name}` | {kind(field)} | {shown} | {meaning} |"


def beginning_of(key: str, under: str) -> str:
    known = [start for _, section, starts in TASKS if section == under for start in starts.split()]
    fitting = [start for start in known if f"{key}.".startswith(f"{start}.")]
    if not fitting:
        sys.exit(f"the key {key} has no section: add it to TASKS in {Path(__file__).name}")
    return max(fitting, key=len)


def reference(config: Schema) -> str:
    schemas = {"": config} | {key: config["properties"][key]["additionalProperties"] for key in ("routes", "mirrors")}
    text = INTRODUCTION
    for title, under, starts in TASKS:
        text += f"\n## {title}\n\n" + (f"Under `{under}.<name>`:\n\n" if under else "")
        text += "| key | type | default | meaning |\n|---|---|---|---|\n"
        for start in starts.split():
            text += "".join(f"{row}\n" for key, row in rows(schemas[under]) if beginning_of(key, under) == start)
    return text


def metrics_reference() -> str:
    source = (ROOT / "src/telemetry/metrics.rs").read_text()
    lines = ["# Metrics", "", "<!-- `make generate` writes this page from src/telemetry/metrics.rs. -->", ""]
    lines += ["`/metrics` serves these. No label ever holds a group key.", ""]
    lines += ["| metric | type | labels | meaning |", "|---|---|---|---|"]
    for name, metric_type, labels, meaning in re.findall(
        r'^ +(\w+): (\w+) = .*\[(.*)\], "(.*)";$', source, re.MULTILINE
    ):
        suffix = "_total" if metric_type == "Counter" else ""
        lines.append(f"| `weir_{name}{suffix}` | {metric_type.lower()} | {labels.replace(chr(34), '')} | {meaning} |")
    return "\n".join(lines) + "\n"


def main(binary: str, *options: str) -> None:
    def schema(*arguments: str) -> str:
        return subprocess.check_output([binary, "schema", *arguments], text=True)

    files = {f"schemas/{name}.json": schema(name) for name in schema("--list").split()}
    config = json.loads(files["schemas/config.json"])
    files["helm/weir/values.schema.json"] = json.dumps(values_schema(config), indent=2, ensure_ascii=False) + "\n"
    files["docs/configuration.md"] = reference(config)
    files["docs/metrics.md"] = metrics_reference()
    stale = [path for path, text in files.items() if not (ROOT / path).exists() or (ROOT / path).read_text() != text]
    if stale and "--check" in options:
        sys.exit(f"out of date, so run `make generate`: {', '.join(stale)}")
    for path in stale:
        (ROOT / path).write_text(files[path])


if __name__ == "__main__":
    main(*sys.argv[1:])
