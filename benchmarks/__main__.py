"""Prints the benchmark tables as Markdown."""

from __future__ import annotations

import argparse
import importlib
import platform
import warnings
from pathlib import Path

import torch

import torchcnl

PARTS = (
    "noise",
    "panel",
    "harm",
    "answers",
    "parts",
    "tables",
    "polynomial",
    "predictions",
    "networks",
    "training",
    "penalty",
    "rank",
    "denoising",
    "covariance",
    "populations",
    "generator",
    "kernel",
    "speed",
    "files",
    "questions",
    "cuda",
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=6174)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
    print(f"{processor()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    for part in options.parts or PARTS:
        importlib.import_module(f"benchmarks.{part}").run(options.seed)


main()
