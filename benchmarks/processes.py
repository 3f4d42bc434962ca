"""What Linux says of a process."""

import os
from contextlib import suppress
from pathlib import Path


def _stat(pid: int) -> list[str]:
    """The fields after the name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def cpu_seconds(pid: int) -> float:
    return sum(map(int, _stat(pid)[11:13])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def refiner_of(node: int) -> int | None:
    """The id of the node's child that refines."""
    for pid in (int(name) for name in os.listdir("/proc") if name.isdecimal()):
        with suppress(OSError):  # it has just ended
            if int(_stat(pid)[1]) == node and b".worker import" in Path(f"/proc/{pid}/cmdline").read_bytes():
                return pid
    return None
