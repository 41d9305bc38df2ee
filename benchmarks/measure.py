"""Timing, memory and tables."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def race(*jobs: Callable[[], object], seconds: float = 2.0, rounds: int = 3) -> list[float]:
    """Each job's best time. They take turns, so that a busy spell slows all alike."""
    best, start, done = [float("inf")] * len(jobs), time.perf_counter(), 0
    while done < rounds or time.perf_counter() - start < seconds:
        for i, job in enumerate(jobs):
            before = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - before)
        done += 1
    return best


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


_PROBE = """
import re, time, numpy as np, torch, torchcnl
def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
{setup}
open("/proc/self/clear_refs", "w").write("5")
base, start = megabytes("VmRSS"), time.perf_counter()
{job}
print(time.perf_counter() - start, megabytes("VmHWM") - base)
"""


def footprint(setup: str, job: str) -> tuple[float, float]:
    """Seconds and peak megabytes of `job` beyond `setup`, in a new process. Linux only."""
    program = _PROBE.format(setup=setup, job=job)
    done = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True)
    seconds, megabytes = map(float, done.stdout.split()[-2:])
    return seconds, megabytes
