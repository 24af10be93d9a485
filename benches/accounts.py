"""What it costs to account for a backlog that has been delivered."""

import os
import subprocess
import time

import rig
from rig import Backlog
from trials import Figures


def command(config: str, *arguments: str) -> tuple[str, Figures]:
    """What it prints, with its time and its peak of memory."""
    began = time.monotonic()
    with subprocess.Popen([rig.WEIR, *arguments, "-c", config], stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise RuntimeError(f"weir {arguments[0]} failed: {output[-500:]}")
    return output, {"seconds": time.monotonic() - began, "peak_mb": usage.ru_maxrss * 1024 / 1e6}


def audit(work: Backlog) -> Figures:
    with (
        rig.temporal_server() as server,
        rig.weir("bridge", work.brokers, server.address, {"topics": [work.topic]}) as weir,
    ):
        began = time.monotonic()
        rig.wait_until(lambda: weir.delivered() >= work.events, pause=0.5)
        delivery_seconds = time.monotonic() - began
        weir.process.terminate()
        weir.process.wait()
        # The server's metrics lag its calls.
        time.sleep(3)
        before = server.costs()
        totals, figures = command(weir.config, "audit")
        time.sleep(3)
        costs = {name: server.costs()[name] - before[name] for name in ("calls", "actions")}
        _, traced = command(weir.config, "trace", "order-000007")
    if f"{work.events} records: {work.events} delivered" not in totals:
        raise RuntimeError(totals)
    return {**figures, **costs, "delivery_seconds": delivery_seconds, "trace_seconds": traced["seconds"]}
