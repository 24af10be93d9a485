"""Runs trials beside their peers, and prints medians and their ratios. `make bench` runs it."""

import argparse
import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

from temporalio.service import RPCError

import absence
import accounts
import alone
import compressed
import following
import large
import neighbours
import orders
import postgres
import queues
import rig
import routes
import starts
import trials
import wide
import windows
from trials import Figures

MILLION = 1_000_000
CODECS = ("zstd", "gzip", "lz4", "snappy")
IN_CHART = "at most the chart's 235"
BRIDGES = ["per-event", "batching", "weir", "limit"]
# What runs by default. To fit in 15 minutes only the closest race has more than one round.
REPEATED_HEADLINES = ["weir", "limit"]
HEADLINES = [*BRIDGES, "wide-weir", "wide-limit", "windows", "orders-python", "orders-activity"]
HEADLINES += ["compressed-zstd", "routes-1", "routes-50"]
# The trials whose names begin so take minutes, or give counts that do not drift with the machine.
RUN_ONCE = (
    "windows",
    "compressed",
    "routes",
    "orders",
    "stuck",
    "burst",
    "idle",
    "streams",
    "mirrored",
    "away",
    "large",
    "queue",
    "audit",
)

# What is compared, the figure, the trial, what it is divided by, and the target.
RATIOS = [
    ("backlog: weir / per-event", "rate", "weir", "per-event", "at least 150"),
    ("backlog: weir / batching", "rate", "weir", "batching", "at least 4"),
    ("backlog: weir / the limit", "rate", "weir", "limit", "at least 0.9"),
    ("CPU: weir / batching", "cpu_us", "weir", "batching", "at most 0.1"),
    ("CPU: Avro / JSON", "cpu_us", "weir-avro", "weir", "at most 2"),
    ("CPU: Protobuf / JSON", "cpu_us", "weir-protobuf", "weir", "none"),
    ("CPU: one comparison in CEL / none", "cpu_us", "weir-comparison", "weir", "at most 1.25"),
    ("CPU: a hashed key in CEL / none", "cpu_us", "weir-hash", "weir", "none"),
    ("20,000 groups of one: weir / the server", "rate", "singles-weir", "singles-limit", "at least 0.9"),
    ("starts: weir / the server", "rate", "starts-weir", "starts-limit", "at least 0.9"),
    ("starts: weir / a Python consumer", "rate", "starts-weir", "starts-python", "none"),
    ("starts: Protobuf payloads / JSON", "rate", "starts-protobuf", "starts-weir", "about 1"),
    ("jobs: queued / plain", "rate", "jobs-queued", "jobs-plain", "none"),
    ("jobs: capped / plain", "rate", "jobs-capped", "jobs-plain", "none"),
    ("jobs: with outcomes / plain", "rate", "jobs-outcomes", "jobs-plain", "none"),
    ("whole loop: weir / Python", "rate", "loop-weir", "loop-python", "at least 3"),
    ("small orders: an activity alone / Python", "rate", "orders-activity", "orders-python", "at least 2.5"),
    ("small orders: the log's clock / Python", "rate", "orders-log", "orders-python", "at least 2.5"),
    ("small orders: arrival / Python", "rate", "orders-arrival", "orders-python", "none"),
    ("wide backlog: weir / the limit", "rate", "wide-weir", "wide-limit", "at least 0.8"),
    ("threads: 50 routes / one", "threads", "routes-50", "routes-1", "far under 50"),
    ("idle memory: 50 routes / one", "resident_mb", "routes-50", "routes-1", "far under 50"),
    ("no Temporal: two replicas / one", "rate", "alone-2", "alone-1", "none"),
    ("no Temporal: four replicas / one", "rate", "alone-4", "alone-1", "none"),
    ("no Temporal: a costly expression / none", "rate", "alone-costly", "alone-1", "none"),
    ("memory: a stuck group / the backlog", "peak_mb", "stuck", "weir", "at most 1"),
    ("time for ten times the backlog", "seconds", "tenfold-backlog", "weir-on-disk", "at most 10"),
    ("time for ten times the groups", "seconds", "tenfold-groups", "weir", "at most 10"),
]
# The figures whose target is a number of their own: what is shown, the figure, the trial, and the target.
BOUNDS = [
    ("wide backlog: signals a group", "signals_a_group", "wide-weir", "at most 1.5"),
    ("wide backlog: MB", "peak_mb", "wide-weir", "at most 200"),
    ("wide backlog: reads again for an event", "refetched_an_event", "wide-weir", "none"),
    ("small orders: actions, an activity alone", "actions", "orders-activity", "1"),
    ("300,000 windows: released early", "released", "windows", "0"),
    ("300,000 windows: MB", "peak_mb", "windows", IN_CHART),
    ("300,000 windows: MB after a crash", "restart_peak_mb", "windows", IN_CHART),
    ("300,000 windows: seconds to go on", "restart_first_seconds", "windows", "at most 60"),
    ("a million windows: released early", "released", "windows-million", "0"),
    ("a million windows: MB", "peak_mb", "windows-million", "at most 500"),
    ("a million windows: MB after a crash", "restart_peak_mb", "windows-million", "at most 500"),
    ("a million windows: seconds to go on", "restart_first_seconds", "windows-million", "at most 60"),
    *((f"compressed with {codec}: MB", "peak_mb", f"compressed-{codec}", IN_CHART) for codec in CODECS),
    ("compressed small records: MB", "peak_mb", "compressed-small", IN_CHART),
    ("no Temporal: one replica's cores", "weir_cores", "alone-1", "none"),
    ("no Temporal: cores, a costly expression", "weir_cores", "alone-costly", "over 1"),
]


def all_trials(kafka: rig.Kafka) -> dict[str, Callable[[], Figures]]:
    brokers = kafka.brokers

    @cache
    def backlog(
        events: int = MILLION, groups: int = 200, encode: Callable[[int, int], bytes] = rig.order_json
    ) -> rig.Backlog:
        return rig.backlog(brokers, events, groups, encode)

    protobuf: dict[str, Any] = {"format": "protobuf", "schema": {"file": str(rig.HERE / "order.proto")}}

    costly = "sha256([1, 2, 3, 4].map(n, sha256(value.note.upperAscii() + value.item_id + string(n))).join(''))"

    return {
        # The whole backlog would take it 20 minutes.
        "per-event": lambda: trials.python_bridge("per_event", backlog(10_000)),
        "batching": lambda: trials.python_bridge("batching", backlog()),
        "limit": lambda: trials.python_bridge("limit", backlog()),
        "weir": lambda: trials.weir_bridge(backlog()),
        "weir-avro": lambda: trials.weir_bridge(
            backlog(encode=rig.order_avro), format="avro", schema={"file": str(rig.HERE / "order.avsc")}
        ),
        "weir-protobuf": lambda: trials.weir_bridge(backlog(encode=rig.order_protobuf), **protobuf),
        "weir-comparison": lambda: trials.weir_bridge(backlog(), filter="value.price > 10"),
        "weir-hash": lambda: trials.weir_bridge(
            backlog(), let={"item": "sha256(value.item_id.lowerAscii())"}, item_key="let.item"
        ),
        "singles-limit": lambda: trials.python_bridge("limit", backlog(20_000, 20_000)),
        "singles-weir": lambda: trials.weir_bridge(backlog(20_000, 20_000)),
        "starts-limit": lambda: starts.python_starts("start_limit", backlog(5000)),
        "starts-python": lambda: starts.python_starts("starting", backlog(5000)),
        "starts-weir": lambda: starts.weir_starts(backlog(5000)),
        "starts-protobuf": lambda: starts.weir_starts(
            backlog(5000, encode=rig.order_protobuf), **protobuf, payload="protobuf"
        ),
        "jobs-plain": lambda: queues.jobs(backlog(1000, 20)),
        "jobs-queued": lambda: queues.jobs(backlog(1000, 20), queued=True),
        "jobs-capped": lambda: queues.jobs(backlog(1000, 20), max_running=20),
        "jobs-outcomes": lambda: queues.jobs(backlog(1000, 20), outcomes=True),
        "queue-gap": lambda: queues.gaps(backlog(200, 10)),
        "queue-gap-one-slot": lambda: queues.gaps(backlog(60, 20), max_running=1, replicas=2),
        "queue-deep": lambda: queues.long_queue(backlog(MILLION, 10_000), 10_000, None),
        "queue-deep-capped": lambda: queues.long_queue(backlog(MILLION, 10_000), 10_000, 10_000),
        "queue-wide-capped": lambda: queues.long_queue(backlog(MILLION, MILLION), 10_000, 10_000),
        "loop-python": lambda: trials.whole_loop("python", backlog()),
        "loop-weir": lambda: trials.whole_loop("weir", backlog()),
        "weir-on-disk": lambda: trials.weir_bridge(backlog(), on_disk=True),
        # The dev server crashes with 3 GB in memory. With no worker, the history guard would stop at 8 MiB a workflow.
        "tenfold-backlog": lambda: trials.weir_bridge(
            backlog(10 * MILLION), on_disk=True, guard={"max_bytes": "40MiB"}
        ),
        "tenfold-groups": lambda: trials.weir_bridge(backlog(MILLION, 2000)),
        "audit": lambda: accounts.audit(backlog()),
        "audit-wide": lambda: accounts.audit(backlog(MILLION, 4000)),
        "orders-python": lambda: orders.highest_rate(brokers, "python"),
        "orders-arrival": lambda: orders.highest_rate(brokers, "arrival"),
        "orders-log": lambda: orders.highest_rate(brokers, "log"),
        "orders-activity": lambda: orders.highest_rate(brokers, "activity"),
        "wide-weir": lambda: wide.wide_weir(backlog(MILLION, 4000)),
        "wide-limit": lambda: wide.wide_limit(backlog(MILLION, 4000)),
        "windows": lambda: windows.long_windows(brokers, 300_000),
        "windows-million": lambda: windows.long_windows(brokers, MILLION),
        **{f"compressed-{codec}": partial(compressed.compressed_backlog, brokers, codec, 50_000) for codec in CODECS},
        "compressed-small": lambda: compressed.compressed_backlog(brokers, "zstd", MILLION, rig.order_json),
        "routes-1": lambda: routes.idle_routes(brokers, 1),
        "routes-50": lambda: routes.idle_routes(brokers, 50),
        **{f"alone-{replicas}": partial(alone.alone, kafka, 4 * MILLION, replicas) for replicas in (1, 2, 4)},
        "alone-costly": lambda: alone.alone(kafka, MILLION // 2, 1, let={"item": costly}, item_key="let.item"),
        "stuck": lambda: neighbours.stuck(brokers),
        "burst": lambda: neighbours.burst(brokers),
        "latency": lambda: trials.latency(brokers, "bridge"),
        "latency-worker": lambda: trials.latency(brokers, "bridge,worker"),
        "idle-1500": lambda: following.idle_accumulators(brokers, 1500),
        "idle-10000": lambda: following.idle_accumulators(brokers, 10_000),
        "streams-100": lambda: following.users_streams(brokers, 100),
        "streams-1000": lambda: following.users_streams(brokers, 1000),
        "streams-10000": lambda: following.users_streams(brokers, 10_000),
        "mirrored-arrival": lambda: following.mirrored_orders(brokers, "arrival"),
        "mirrored-log": lambda: following.mirrored_orders(brokers, "log"),
        "mirrored-busy": lambda: following.busy_groups(brokers),
        "away": lambda: absence.activity_away(brokers),
        "away-small": lambda: absence.activity_away(brokers, memory="128MiB"),
        "large": lambda: large.large_records(brokers, 16),
        "large-fourfold": lambda: large.large_records(brokers, 64),
    }


def plot(medians: dict[str, Figures], path: Path) -> None:
    from matplotlib import pyplot

    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(7, 2.2), layout="constrained")
    labels = ["Python, per record", "Python, batching", "weir", "the server's limit"]
    bars = axes.barh(
        labels, [medians[name]["rate"] for name in BRIDGES], color=["#9aa5b1", "#9aa5b1", "#1f6feb", "#d0d7de"]
    )
    axes.bar_label(bars, fmt="{:,.0f}", padding=4)
    axes.set(title="Records a second, draining a backlog into Temporal", xticks=[])
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> int:
    every = list(all_trials(rig.Kafka("", 0)))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the trials to run; by default the headlines")
    parser.add_argument("--all", action="store_true", help="run every trial, which takes hours")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--once",
        nargs="*",
        metavar="NAME",
        help="trials to leave out of later rounds; by default the long ones, or the headlines but weir and limit",
    )
    parser.add_argument("--postgres", action="store_true", help="run Temporal over PostgreSQL, not its dev server")
    parser.add_argument("--plot", type=Path, help="an SVG file to draw the backlog's rates in")
    arguments = parser.parse_args()
    if arguments.all and arguments.names:
        parser.error("--all takes no names")
    names, once = arguments.names or (every if arguments.all else HEADLINES), arguments.once
    if once is None and names is HEADLINES:
        once = [name for name in names if name not in REPEATED_HEADLINES]
    elif once is None:
        once = [name for name in names if name.startswith(RUN_ONCE)]
    if unknown := {*names, *once} - set(every):
        parser.error(f"no trial {', '.join(unknown)}; expected: {', '.join(every)}")
    results: defaultdict[str, list[Figures]] = defaultdict(list)
    failures: list[str] = []
    server = "Temporal's dev server, over SQLite"
    with rig.kafka() as kafka, ExitStack() as stack:
        if arguments.postgres:
            database = stack.enter_context(postgres.postgres())
            rig.start_server, server = database.temporal, database.describe()
        known = all_trials(kafka)
        # Rounds go over all trials in turn, so that a slow minute of the machine hits no one contender.
        for turn, name in enumerate(names * arguments.rounds):
            if name in once and turn >= len(names):
                continue
            try:
                figures = known[name]()
            except (RuntimeError, TimeoutError, RPCError) as error:
                # A run is long, so the other trials go on.
                failures.append(f"{name}: {error}")
                print(time.strftime("%T"), "FAILED", failures[-1], file=sys.stderr)
                continue
            results[name].append(figures)
            print(
                time.strftime("%T"),
                name,
                {key: round(value, 2) for key, value in figures.items()},
                file=sys.stderr,
            )
    medians = {
        name: {key: statistics.median(run[key] for run in runs) for key in runs[0]} for name, runs in results.items()
    }
    print(f"\nServer: {server}")
    if any(name.startswith("alone") for name in medians):
        print("The trials named alone have a stand-in in its place.")
    print("\nMedians")
    for name, figures in medians.items():
        print(
            f"  {name:<19}of {len(results[name])}:  "
            + "  ".join(f"{key} {value:,.2f}" for key, value in figures.items())
        )
    print("\nRatios")
    for title, figure, name, base, target in RATIOS:
        if name in medians and base in medians:
            print(f"  {title:<42}{medians[name][figure] / medians[base][figure]:>8.2f}   target: {target}")
    print("\nFigures")
    for title, figure, name, target in BOUNDS:
        if name in medians:
            print(f"  {title:<42}{medians[name][figure]:>8.2f}   target: {target}")
    if arguments.plot:
        plot(medians, arguments.plot)
    for failure in failures:
        print("FAILED", failure)
    return 1 if failures else 0


if __name__ == "__main__":
    status = main()
    # The SDK's threads can crash an interpreter that is shutting down.
    sys.stdout.flush()
    os._exit(status)
