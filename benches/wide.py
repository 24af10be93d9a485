"""A backlog with more groups than the buffer has room to fill a signal for."""

import time

import rig
from rig import Backlog
from trials import Figures, arrivals, python_bridge


def wide_limit(work: Backlog) -> Figures:
    figures = python_bridge("limit", work)
    return {**figures, "signals_a_group": figures["signals"] / work.groups}


def wide_weir(work: Backlog) -> Figures:
    """The time runs from the first record read, since weir may read much of the backlog before its first signal."""
    with rig.temporal() as address:
        with rig.weir("bridge", work.brokers, address, {"topics": [work.topic]}) as weir:
            rig.wait_until(lambda: weir.metric("records_total") > 0, pause=0.02)
            began = time.time()
            rig.wait_until(lambda: weir.delivered() >= work.events, pause=0.5)
            own = {
                "cpu_us": rig.cpu_seconds(weir.process) / work.events * 1e6,
                "peak_mb": weir.peak_megabytes(),
                "refetched_an_event": weir.metric("records_refetched_total") / work.events,
            }
        figures = arrivals(address, work, began=began)
    return {**figures, "signals_a_group": figures["signals"] / work.groups, **own}
