"""Reruns every experiment of the paper, then draws the figures and prints the tables.

Each finished experiment is kept in the output folder, so an interrupted run resumes.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchcnl

from . import report
from .experiments import FULL, QUICK, plan

FORMAT_VERSION = 1


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--quick", action="store_true", help="a few steps, to check the set-up")
    options = parser.parse_args()
    folder = options.out / "quick" if options.quick else options.out
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
    results = {}
    for seed, (name, experiment) in enumerate(plan(QUICK if options.quick else FULL).items()):
        path, start = folder / f"{name}.npz", time.perf_counter()
        if not path.exists():
            torch.manual_seed(seed)
            draft = folder / "draft.npz"
            np.savez(draft, format_version=FORMAT_VERSION, **experiment())
            os.replace(draft, path)
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
        with np.load(path) as stored:
            if stored["format_version"] != FORMAT_VERSION:
                sys.exit(f"{path} has format {stored['format_version']}; choose a new --out")
            results[name] = dict(stored)
    report.draw(results, folder)
    report.tables(results)


if __name__ == "__main__":
    main()
