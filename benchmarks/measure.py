"""Timing, memory and tables."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def percent(values: np.ndarray) -> str:
    return "-" if np.isnan(values).any() else f"{100 * values.mean():.1f}%"


def _laps(jobs: Sequence[Callable[[], object]], seconds: float, rounds: int) -> np.ndarray:
    """Times, as (round, job). The jobs take turns, so that a busy spell slows all alike."""
    laps, start = [], time.perf_counter()
    while len(laps) < rounds or time.perf_counter() - start < seconds:
        marks = [time.perf_counter()]
        for job in jobs:
            job()
            marks.append(time.perf_counter())
        laps.append(np.diff(marks))
    return np.array(laps)


def race(*jobs: Callable[[], object], seconds: float = 2.0, rounds: int = 3) -> list[float]:
    """Each job's best time."""
    return _laps(jobs, seconds, rounds).min(0).tolist()


def ratios(*jobs: Callable[[], object]) -> list[float]:
    """For each pair of jobs, the median over 15 seconds of the first's time over the second's.

    For short jobs this is steadier than a ratio of best times, which one lucky lap decides.
    """
    laps = _laps(jobs, 15, 3)
    return np.median(laps[:, ::2] / laps[:, 1::2], 0).tolist()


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
