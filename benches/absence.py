"""The worker's memory while the user's activity is away, with default settings."""

import tempfile
import time
from pathlib import Path

import rig
from trials import Figures, contender

GROUPS = 300
RECORD_BYTES = 1000
GROUP_BYTES = 3_000_000


def activity_away(brokers: str, **worker: object) -> Figures:
    """Each group gets 3 MB, and only then does the activity's worker start."""

    def record(group: int, number: int) -> bytes:
        return rig.order_json(group, number).replace(b"x" * 110, b"x" * (RECORD_BYTES - 90))

    work = rig.backlog(brokers, GROUPS * GROUP_BYTES // RECORD_BYTES, GROUPS, record)
    route = {"topics": [work.topic], "accumulator": {"activity": {"name": "process", "task_queue": "billing"}}}
    with (
        rig.temporal_server(on_disk=True) as server,
        tempfile.NamedTemporaryFile() as log,
        rig.weir("worker", brokers, server.address, route, worker=worker) as weir,
        rig.weir("bridge", brokers, server.address, route) as bridge,
    ):
        began = time.monotonic()
        rig.wait_until(lambda: bridge.delivered() == work.events, pause=0.5)
        rig.wait_until(lambda: weir.metric("worker_batches_waiting") == GROUPS, pause=0.5)
        replays = weir.metric("worker_replays_total") / bridge.metric("signals_total")
        taken_in = time.monotonic()

        def handed_on() -> int:
            return sum(int(line.split()[2]) for line in Path(log.name).read_text().split("\n")[:-1])

        with contender("activity_worker", server.address, work, output=log.name):
            rig.wait_until(lambda: handed_on() >= work.events, pause=0.5)
        return {
            "peak_mb": weir.peak_megabytes(),
            "replays_a_signal": replays,
            "seconds_to_take_in": taken_in - began,
            "seconds_to_work_off": time.monotonic() - taken_in,
        }
