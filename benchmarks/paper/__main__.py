"""Reruns every experiment of the paper, then draws the figures and prints the tables.

Each finished experiment is kept in the output folder, so an interrupted run resumes.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from . import report
from .experiments import FORMAT_VERSION, FULL, QUICK, plan, run


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--quick", action="store_true", help="a few steps, to check the set-up")
    options = parser.parse_args()
    folder = options.out / "quick" if options.quick else options.out
    folder.mkdir(parents=True, exist_ok=True)
    effort = QUICK if options.quick else FULL
    paths = {name: folder / f"{name}.npz" for name in plan(effort)}
    missing = [(effort, name, path) for name, path in paths.items() if not path.exists()]
    if options.quick:
        list(itertools.starmap(run, missing))
    else:  # a step is too small for threads, so each core takes an experiment
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(torch.get_num_threads(), context) as pool:
            for job in [pool.submit(run, *arguments) for arguments in missing]:
                job.result()
    results = {}
    for name, path in paths.items():
        with np.load(path) as stored:
            if stored["format_version"] != FORMAT_VERSION:
                sys.exit(f"{path} has format {stored['format_version']}; choose a new --out")
            results[name] = dict(stored)
    report.draw(results, folder)
    report.tables(results)


if __name__ == "__main__":
    main()
