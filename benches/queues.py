"""Starts that are queued or capped, and outcomes, beside plain starts. The times are the server's own."""

import asyncio
import statistics
import time
import uuid
from collections import defaultdict
from contextlib import ExitStack
from itertools import accumulate, pairwise
from typing import Any

from temporalio.client import Client

import rig
from rig import Backlog
from trials import Figures, contender

WAITING_SECONDS = 25
# A workflow's ID, and when it started and closed.
Span = tuple[str, float, float]


def route_of(work: Backlog, kind: str, queued: bool, **more: object) -> dict[str, Any]:
    own = {"id": "job-{group}", "when_open": "queue"} if queued else {"id": "job-{item}"}
    workflow = {"type": kind, "task_queue": "python", **own}
    return {"topics": [work.topic], "delivery": "start", "workflow": workflow, **more}


def closed_spans(address: str, count: int) -> list[Span]:
    """In the order of their starts, once that many are listed as closed."""

    async def read() -> list[Span]:
        client, query = await Client.connect(address), "TaskQueue = 'python' AND ExecutionStatus = 'Completed'"
        deadline = time.monotonic() + rig.PATIENCE_SECONDS
        while (await client.count_workflows(query)).count < count:
            if time.monotonic() > deadline:
                raise TimeoutError("the workflows did not all complete")
            await asyncio.sleep(0.5)
        runs = [run async for run in client.list_workflows(query)]
        return [(run.id, run.start_time.timestamp(), run.close_time.timestamp()) for run in runs if run.close_time]

    spans = asyncio.run(read())
    if len(spans) != count:
        raise RuntimeError(f"{len(spans)} workflows ran for {count} records")
    return sorted(spans, key=lambda span: span[1])


def most_at_once(spans: list[Span]) -> int:
    changes = sorted([(start, 1) for _, start, _ in spans] + [(end, -1) for _, _, end in spans])
    return max(accumulate(change for _, change in changes))


def jobs(work: Backlog, queued: bool = False, outcomes: bool = False, **more: object) -> Figures:
    """Each workflow returns at once. With `outcomes`, the time runs until the last of those is in Kafka."""
    mirror = {"copy": "outcomes", "query": "WorkflowType = 'Job'", "topic": rig.new_topic(work.brokers)}
    route, roles = route_of(work, "Job", queued, **more), "bridge,mirror" if outcomes else "bridge"
    with (
        rig.temporal_server() as server,
        contender("worker", server.address, work),
        rig.weir(roles, work.brokers, server.address, route, mirror if outcomes else None) as weir,
    ):
        last = "mirror_outcomes_total" if outcomes else "starts_total"
        rig.wait_until(lambda: weir.metric(last) >= work.events, pause=0.25)
        done_at, spans = time.time(), closed_spans(server.address, work.events)
        seconds = max(done_at if outcomes else 0, *(end for _, _, end in spans)) - spans[0][1]
        # The server's counts lag by a second.
        time.sleep(2)
        # The rig has started one workflow of its own.
        costs = {"actions": (server.costs()["actions"] - 1) / work.events}
        costs["calls"] = server.costs()["calls"] / work.events
        if outcomes:
            costs["mirror_calls"] = weir.metric("mirror_calls_total") / work.events
        return {"rate": work.events / seconds, "most_at_once": most_at_once(spans), **costs}


def gaps(work: Backlog, max_running: int | None = None, replicas: int = 1) -> Figures:
    """From the end of one workflow to the start of the next: of its ID, or with a cap of one, of any."""
    route = route_of(work, "SlowJob", queued=max_running is None, max_running=max_running)
    with rig.temporal() as address, contender("worker", address, work), ExitStack() as stack:
        name = uuid.uuid4().hex[:8]
        for _ in range(replicas):
            stack.enter_context(rig.weir("bridge", work.brokers, address, route, name=name))
        lines: defaultdict[str, list[Span]] = defaultdict(list)
        for span in closed_spans(address, work.events):
            lines["" if max_running else span[0]].append(span)
    millis = [1000 * (then[1] - first[2]) for line in lines.values() for first, then in pairwise(line)]
    if min(millis) < 0:
        raise RuntimeError("two workflows overlapped")
    return {"median_ms": statistics.median(millis), "p90_ms": statistics.quantiles(millis, n=10)[-1]}


def long_queue(work: Backlog, running: int, max_running: int | None) -> Figures:
    """No worker runs, so that many stay open, and the rest of the backlog waits."""
    route = route_of(work, "Job", queued=True, max_running=max_running)
    with rig.temporal_server() as server, rig.weir("bridge", work.brokers, server.address, route) as weir:
        rig.wait_until(lambda: weir.metric("starts_total") >= running, pause=1)
        rig.wait_until(lambda: weir.metric("queued_records") >= work.events - running, pause=1)
        # The server's counts lag.
        time.sleep(5)
        before, cpu_before = server.costs(), rig.cpu_seconds(weir.process)
        time.sleep(WAITING_SECONDS)
        after = server.costs()
        return {
            "peak_mb": weir.peak_megabytes(),
            "started": weir.metric("starts_total"),
            "waiting_actions": after["actions"] - before["actions"],
            "waiting_calls_a_second": (after["calls"] - before["calls"]) / WAITING_SECONDS,
            "waiting_cpu_percent": 100 * (rig.cpu_seconds(weir.process) - cpu_before) / WAITING_SECONDS,
        }
