"""What the CUDA kernels ask of a device, as the compiler reports it. Nothing is run."""

from __future__ import annotations

import re
import shutil
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

from .measure import table

SOURCE = Path(__file__).parents[1] / "csrc/cuda/launch.cu"
KERNEL = re.compile(
    r"entry function '_ZN3cnl4cuda\d+([a-z_]+)INS_\d+\w+?E([fd])E"
    r".*?(\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


def run(seed: int) -> None:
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
