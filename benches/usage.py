"""What a process uses, as /proc has it."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

TICKS_A_SECOND = os.sysconf("SC_CLK_TCK")
IDLE_SECONDS = 5


@dataclass
class Stat:
    name: str
    parent: int
    cpu_seconds: float
    ended_children_cpu_seconds: float


def stat(folder: Path) -> Stat:
    head, tail = (folder / "stat").read_text().rsplit(")", 1)
    fields = tail.split()
    own, children = (sum(map(int, fields[at : at + 2])) / TICKS_A_SECOND for at in (11, 13))
    return Stat(head.split("(", 1)[1], int(fields[1]), own, children)


def stats_in(folder: Path) -> dict[int, Stat]:
    found = {}
    for entry in folder.glob("[0-9]*"):
        # It may end while the others are read.
        with suppress(FileNotFoundError, ProcessLookupError):
            found[int(entry.name)] = stat(entry)
    return found


def threads(pid: int) -> dict[int, Stat]:
    return stats_in(Path(f"/proc/{pid}/task"))


def cpu_seconds(pid: int) -> float:
    return stat(Path(f"/proc/{pid}")).cpu_seconds


def cpu_seconds_with_children(pid: int) -> float:
    family = [it for number, it in stats_in(Path("/proc")).items() if pid in (number, it.parent)]
    return sum(it.cpu_seconds + it.ended_children_cpu_seconds for it in family)


def idle_cpu_percent(pid: int) -> float:
    """Of one core, over the next few seconds."""
    before = cpu_seconds(pid)
    time.sleep(IDLE_SECONDS)
    return 100 * (cpu_seconds(pid) - before) / IDLE_SECONDS


def megabytes(pid: int, field: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6
