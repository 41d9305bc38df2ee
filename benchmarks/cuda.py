"""The CUDA kernels: their time where there is a GPU, and what the compiler reports of them."""

from __future__ import annotations

import re
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

import torchcnl

from .measure import race, table

SOURCE = Path(__file__).parents[1] / "csrc/cuda/launch.cu"
KERNEL = re.compile(
    r"entry function '_ZN3cnl4cuda\d+(?:run_stageILi\dENS_\d+)?"
    r"([A-Za-z_]+?)I(?:NS_\d+\w+?E)?([fd])E"
    r".*?(\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


SIZES = ((1, 50, 256), (1, 200, 4096), (1, 2000, 16384), (256, 200, 256))


def timing_rows(
    device: str, wait: Callable[[], object], sizes: tuple[tuple[int, int, int], ...] = SIZES
) -> Iterator[list[object]]:
    """A transform and its gradient in float32, on `device` and on the CPU."""

    def job(a: torch.Tensor, z: torch.Tensor, where: str, backend: str) -> Callable[[], object]:
        d = a.shape[-1]
        model, z = torchcnl.SPN(2 * d, d, a, 0.1, backend=backend).to(where), z.to(where)
        return lambda: (model(z).imag.sum().backward(), wait())

    for batch, d, points in sizes:
        a, z = torch.rand(batch, d), torch.linspace(0, 1.5, points) + 0.05j
        places = ((device, "auto"), ("cpu", "auto"), (device, "torch"))
        ours, *others = race(*(job(a, z, *place) for place in places), seconds=len(sizes) / 4)
        yield [batch, d, points, f"{1e3 * ours:.2f}", *(f"{t / ours:.1f}" for t in others)]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    if torch.cuda.is_available():
        header = ["models", "d", "points", "ms", "times the CPU kernel", "times the torch back end"]
        title = f"The CUDA kernel's speed on {torch.cuda.get_device_name()}"
        table(title, header, timing_rows("cuda", torch.cuda.synchronize))
    else:
        print("There is no GPU, so the CUDA kernel is not timed.\n")
    if not shutil.which("nvcc"):
        print("nvcc was not found, so the CUDA kernels' registers are not listed.\n")
        return
    with tempfile.TemporaryDirectory() as folder:
        command = ["nvcc", "-std=c++17", "-O3", "-arch=sm_80", "-Xptxas=-v", "-c", SOURCE]
        report = subprocess.run([*command, "-o", f"{folder}/o"], capture_output=True, check=True)
    most: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for name, precision, spilled, registers in KERNEL.findall(report.stderr.decode()):
        most[name][precision] = max(most[name][precision], int(registers))
        most[name]["spilled"] = max(most[name]["spilled"], int(spilled))
    table(
        "CUDA kernels compiled for sm_80, the most over the models",
        ["kernel", "registers, float32", "registers, float64", "bytes spilled"],
        ([name, used["f"], used["d"], used["spilled"]] for name, used in sorted(most.items())),
    )
