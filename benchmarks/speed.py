"""The estimators' cost, against the decomposition that any method needs."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchcnl

from .measure import footprint, race, table, threads
from .problems import Array, population, signal_plus_noise

# Two fifths of signal above the quantiles of noise: a simulation this large would need an SVD.
SPECTRUM = """
from torchcnl._noise.law import typical_values
def spectrum(d):
    rng, k = np.random.default_rng(0), 2 * d // 5
    return np.r_[d**0.5 * rng.uniform(4, 12, k), typical_values(2 * d - k, d - k)], (2 * d, d)
torchcnl.estimate_signal_from_spectrum(*spectrum(20))
arguments = spectrum({d})
"""


def patches(rng: np.random.Generator, a: Array) -> torch.Tensor:
    return torch.tensor(np.stack([signal_plus_noise(rng, 125, 64, a)[1] for _ in range(1000)]))


def rows(rng: np.random.Generator) -> Iterator[list[str]]:
    Y = torch.tensor(signal_plus_noise(rng, 2000, 1000, rng.uniform(0.2, 1, 400))[1])
    X = torch.tensor(rng.normal(size=(2000, 1000)) * population("clustered", 1000) ** 0.5)
    sharp, fading = patches(rng, np.linspace(1, 0.3, 8)), patches(rng, 2 / np.arange(1, 65))
    low = torch.tensor(signal_plus_noise(rng, 2000, 1000, rng.uniform(0.4, 1, 5))[1])
    turned = X @ torch.linalg.qr(torch.tensor(rng.normal(size=(1000, 1000)))).Q
    signal, svdvals = torchcnl.estimate_signal, torch.linalg.svdvals
    svd = partial(torch.linalg.svd, full_matrices=False)
    for name, ours, floor, data in (
        ("`estimate_signal`, 2,000 x 1,000, rank 400, over `svdvals`", signal, svdvals, Y),
        ("the same in float32", signal, svdvals, Y.float()),
        ("the same at rank 5", signal, svdvals, low),
        (
            "`estimate_covariance`, 2,000 x 1,000, over the product and `eigh`",
            torchcnl.estimate_covariance,
            lambda X: torch.linalg.eigh(X.T @ X),
            X,
        ),
        (
            "the same, and reading its `eigenvalues`",
            lambda X: torchcnl.estimate_covariance(X).eigenvalues,
            lambda X: torch.linalg.eigh(X.T @ X),
            X,
        ),
        (
            "the same with columns of one variance",
            torchcnl.estimate_covariance,
            lambda X: torch.linalg.eigh(X.T @ X),
            turned,
        ),
        (
            "`estimate_covariance`, 100 x 2,000, over two products of its result's size",
            torchcnl.estimate_covariance,
            lambda X: (X.T @ X, X.T @ X),
            torch.cat([X[:100], turned[100:200]], 1),
        ),
        (
            "`estimate_signal`, 1,000 patches of 125 x 64, rank 8, over `svdvals`",
            signal,
            svdvals,
            sharp,
        ),
        ("`denoise`, the same patches, over `svd`", torchcnl.denoise, svd, sharp),
        ("`estimate_signal`, patches whose signal fades into the noise", signal, svdvals, fading),
        ("`denoise`, those patches", torchcnl.denoise, svd, fading),
    ):
        mine, theirs = race(partial(ours, data), partial(floor, data))
        yield [name, f"{mine:.3f} s", f"{mine / theirs:.2f}"]

    small = signal_plus_noise(rng, 50, 50, rng.uniform(0.2, 1, 30))[1]
    (mine,), start = race(partial(signal, small)), time.perf_counter()
    torchcnl.fit(torchcnl.SPN(50, 50), np.linalg.eigvalsh(small.T @ small), preset="paper")
    preset = time.perf_counter() - start
    yield [
        "the paper's preset over `estimate_signal`, 50 x 50",
        f"{preset:.1f} s",
        f"{preset / mine:.0f}",
    ]


def patch_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """On one thread. `dwidenoise` takes a 5 x 5 x 5 patch around each voxel of a volume."""
    signal = rng.normal(size=(1500, 125, 8)) @ rng.normal(size=(1500, 8, 65))
    Y = torch.tensor(signal + rng.normal(size=signal.shape))
    jobs = {
        "their Gram matrices and `eigh`": lambda: torch.linalg.eigh(Y.mT @ Y),
        "`denoise`": lambda: torchcnl.denoise(Y),
        '`denoise(noise="white")`': lambda: torchcnl.denoise(Y, noise="white"),
    }
    with tempfile.TemporaryDirectory() as folder, threads(1):
        if shutil.which("dwidenoise"):
            volume = rng.normal(size=(1500, 8)) @ rng.normal(size=(8, 65)) + rng.normal(
                size=(1500, 65)
            )
            header = b"mrtrix image\ndim: 15,10,10,65\nvox: 1,1,1,1\nlayout: +1,+2,+3,+0\n"
            header += b"datatype: Float64LE\nfile: . 256\nEND\n"
            Path(folder, "in.mif").write_bytes(header.ljust(256) + volume.tobytes())
            for precision in ("float32", "float64"):
                command = (
                    f"dwidenoise in.mif out.mif -force -quiet -nthreads 0 -datatype {precision}"
                )
                jobs[f"MRtrix's `dwidenoise`, {precision}"] = partial(
                    subprocess.run, command.split(), cwd=folder, check=True, capture_output=True
                )
        times = race(*jobs.values(), rounds=5)
    for name, seconds in zip(jobs, times, strict=True):
        yield [name, f"{seconds:.2f} s", f"{seconds / times[0]:.2f}"]


LONG = """
def matrix(rows):
    Y, rng = np.empty((rows, 120), "f4"), np.random.default_rng(0)
    mixer = rng.normal(size=(10, 120))
    for part in np.array_split(Y, rows // 4000):
        part[:] = rng.normal(size=(len(part), 10)) @ mixer + rng.normal(size=part.shape)
    return Y
"""
CAPPED = """
import resource, sys, torchcnl._cli.commands, torchcnl._cli.main
used = int(open("/proc/self/statm").read().split()[5]) * 4096
resource.setrlimit(resource.RLIMIT_DATA, (used + (600 << 20),) * 2)
sys.exit(torchcnl._cli.main.main(sys.argv[1:]))
"""


def memory_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name in ("denoise", "estimate_signal", "estimate_covariance"):
        setup = f"{LONG}torchcnl.{name}(matrix(40_000)); Y = matrix(400_000)"
        seconds, megabytes = footprint(setup, f"torchcnl.{name}(Y)")
        yield [
            f"`{name}`, 400,000 x 120 in float32",
            f"{seconds:.1f} s",
            f"{megabytes * 2**20 / 192e6:.2f} of the input",
        ]
    Y = rng.normal(size=(50_000, 100))
    zeros, plain = race(
        partial(torchcnl.denoise, np.r_[Y, 0 * Y[:2]]), partial(torchcnl.denoise, Y)
    )
    yield [
        "`denoise`, 50,000 x 100 with two zero rows",
        f"{zeros / plain:.2f} of the time without",
        "-",
    ]
    with tempfile.TemporaryDirectory() as folder:
        path, mixer = Path(folder, "long.npy"), rng.normal(size=(10, 120))
        for part in np.array_split(
            np.lib.format.open_memmap(path, "w+", "f4", (4_000_000, 120)), 200
        ):
            part[:] = rng.normal(size=(len(part), 10)) @ mixer + rng.standard_normal(
                part.shape, "f4"
            )
        start, command = (
            time.perf_counter(),
            ["-c", CAPPED, "denoise", path, "-o", f"{folder}/out.npy"],
        )
        done = subprocess.run(
            [sys.executable, *command], check=True, capture_output=True, text=True
        )
        assert "Rank: 10." in done.stdout
    yield [
        "`torchcnl denoise`, 4,000,000 x 120 in a file of 1,920 MB",
        f"{time.perf_counter() - start:.0f} s",
        "capped at 600 MB beyond the imports",
    ]


def growth_rows() -> Iterator[list[str]]:
    job = "assert torchcnl.estimate_signal_from_spectrum(*arguments).rank == 2 * {d} // 5"
    for d in (1000, 10_000, 100_000):
        seconds, megabytes = footprint(SPECTRUM.format(d=d), job.format(d=d))
        yield [f"{d:,}", f"{seconds:.3f}", f"{megabytes:.1f}"]


def run(seed: int) -> None:
    table("Estimators", ["measure", "time", "ratio"], rows(np.random.default_rng(seed)))
    rng = np.random.default_rng(seed)
    table("1,500 patches of 125 x 65, one thread", ["run", "time", "ratio"], patch_rows(rng))
    table("Long matrices", ["run", "time", "peak memory"], memory_rows(rng))
    table("From singular values alone", ["d", "seconds", "peak MB"], growth_rows())
