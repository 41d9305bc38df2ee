"""Refuses work that cannot fit in the host's memory, before any of it is done."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

_SMALL = 1 << 26  # bytes for which it does not pay to look
_CONTAINERS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def _reported(file: str, *names: str) -> int:
    """The sum of these lines of one of Linux's reports, in bytes; 0 on other systems."""
    with contextlib.suppress(OSError):
        found = re.findall(rf"^(?:{'|'.join(names)}):\s*(\d+)", Path(file).read_text(), re.M)
        return 1024 * sum(map(int, found))
    return 0


def room() -> float:
    """The bytes that the machine, its container and ``ulimit -v`` leave to this process."""
    caps = [_reported("/proc/meminfo", "MemTotal", "SwapTotal") or math.inf]
    for file in _CONTAINERS:
        with contextlib.suppress(OSError, ValueError):
            caps.append(int(Path(file).read_text()))
    left = min(caps) - _reported("/proc/self/status", "RssAnon")
    with contextlib.suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            left = min(left, cap - _reported("/proc/self/status", "VmSize"))
    return max(left, 0)


def require(size: float, what: str, advice: str = "use fewer rows or columns") -> None:
    """`size` is a lower bound in bytes, so nothing is refused that would have fitted."""
    if size > _SMALL and size > (left := room()):
        raise MemoryError(
            f"{what} needs at least {size / 2**30:,.1f} GB of memory, and this process has room "
            f"for {left / 2**30:,.1f} GB; {advice}"
        )


@contextlib.contextmanager
def naming_shortages() -> Iterator[None]:
    """For what passes the bounds and still does not fit. torch calls that a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if not (asked := re.search(r"DefaultCPUAllocator.* (\d+) bytes", str(error))):
            raise
        raise MemoryError(
            f"the memory ran out when another {int(asked[1]) / 2**20:,.0f} MB were needed; "
            "use fewer rows or columns"
        ) from error
