"""Many open windows of an hour on the log's clock, and how soon their deliveries go on after a crash."""

import time
import uuid
from dataclasses import dataclass

from confluent_kafka import Producer

import rig
import usage
from orders import ITEM_PAUSE, ITEMS
from trials import ITEM_ID, Figures, signals_of

HOUR_MS = 3_600_000
# Under `inactivity`, so that no order closes another's window.
SPAN_MS = 50 * 60_000
# The windows that are closed before the crash, and again during it.
CLOSED = 500


@dataclass
class Log:
    """An order begins at each tick, and its items are among those of its neighbours."""

    producer: Producer
    topic: str
    orders: int
    start_ms: int

    @property
    def ticks_between_items(self) -> int:
        return max(1, round(1000 * ITEM_PAUSE * self.orders / SPAN_MS))

    def millis(self, tick: int) -> int:
        return self.start_ms + tick * SPAN_MS // self.orders

    def last_tick(self, order: int) -> int:
        return order + (ITEMS - 1) * self.ticks_between_items

    def fill(self) -> None:
        apart = self.ticks_between_items
        for tick in range(self.last_tick(self.orders)):
            millis = self.millis(tick)
            for item in range(ITEMS):
                if 0 <= (order := tick - item * apart) < self.orders:
                    record = rig.order_json(order, order * ITEMS + item)
                    self.producer.produce(self.topic, record, str(order), timestamp=millis)
            if tick % 10_000 == 0:
                self.producer.flush()
        self.producer.flush()

    def close_oldest(self, count: int) -> None:
        """A new order in each partition moves its clock just past the end of those windows."""
        millis = self.millis(self.last_tick(count - 1)) + HOUR_MS + 1
        for partition in range(rig.PARTITIONS):
            order = self.orders + count + partition
            record = rig.order_json(order, order * ITEMS)
            self.producer.produce(self.topic, record, str(order), partition=partition, timestamp=millis)
        self.producer.flush()


def delivery_times(server: rig.Temporal, count: int) -> list[float]:
    """Of the oldest orders. Each must be one signal with its items, and no other may have had one."""
    times = []
    for order, signals in enumerate(signals_of(server.address, count)):
        found = [[int(number) for number in ITEM_ID.findall(signal.data)] for signal in signals]
        if found != [list(range(order * ITEMS, (order + 1) * ITEMS))]:
            raise RuntimeError(f"the signals of order {order} had the items {found}")
        times.append(signals[0].time)
    # The server's counts lag by a second.
    time.sleep(1)
    if (accepted := server.accepted("Signal")) > count:
        raise RuntimeError(f"Temporal took {accepted:.0f} signals for {count} closed windows")
    return times


def hold_all(weir: rig.Weir, server: rig.Temporal, orders: int) -> Figures:
    began = time.monotonic()
    rig.wait_until(lambda: weir.metric("records_total") >= orders * ITEMS, pause=0.5)
    rig.wait_until(lambda: weir.metric("open_windows") >= orders or weir.metric("windows_released_total"), seconds=60)
    figures = {
        "seconds_to_read": time.monotonic() - began,
        "idle_cpu_percent": usage.idle_cpu_percent(weir.process.pid),
        "released": weir.metric("windows_released_total"),
        "early_signals": server.accepted("Signal"),
    }
    if figures["released"] or figures["early_signals"]:
        raise RuntimeError(f"windows were cut short: {figures}, in {weir.peak_megabytes():.0f} MB")
    return figures


def long_windows(brokers: str, orders: int) -> Figures:
    # weir ignores timestamps in the future, so the records that close a window must be in the past too.
    start_ms = int(time.time() * 1000) - 2 * HOUR_MS - SPAN_MS
    log = Log(Producer({"bootstrap.servers": brokers, "linger.ms": 50}), rig.new_topic(brokers), orders, start_ms)
    log.fill()
    route = {"topics": [log.topic], "accumulator": {"clock": "log", "inactivity": "1h", "max_wait": "2h"}}
    name = uuid.uuid4().hex[:8]
    with rig.temporal_server() as server:
        with rig.weir("bridge", brokers, server.address, route, name=name) as weir:
            figures = hold_all(weir, server, orders)
            log.close_oldest(CLOSED)
            rig.wait_until(lambda: weir.metric("items_total") >= CLOSED * ITEMS, pause=0.25)
            figures["peak_mb"] = weir.peak_megabytes()
            weir.process.kill()
        log.close_oldest(2 * CLOSED)
        restarted_at = time.time()
        with rig.weir("bridge", brokers, server.address, route, name=name) as weir:
            rig.wait_until(lambda: weir.metric("items_total") >= CLOSED * ITEMS, pause=0.25)
            still_open = orders - 2 * CLOSED + 2 * rig.PARTITIONS
            rig.wait_until(lambda: weir.metric("open_windows") == still_open, pause=0.25, seconds=60)
            times = delivery_times(server, 2 * CLOSED)[CLOSED:]
            if released := weir.metric("windows_released_total"):
                raise RuntimeError(f"{released:.0f} windows were cut short after the restart")
            return {
                **figures,
                "restart_first_seconds": min(times) - restarted_at,
                "restart_last_seconds": max(times) - restarted_at,
                "restart_peak_mb": weir.peak_megabytes(),
            }
