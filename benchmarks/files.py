"""Reading a table takes time and memory in proportion to its size."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchcnl._io.source import Matrix
from torchcnl._io.writing import write

from .measure import footprint, table

SETUP = "import openpyxl, pathlib; from torchcnl._io import reading, source"


def rows(rng: np.random.Generator, folder: Path) -> Iterator[list[str]]:
    for suffix, usual in ((".csv", 10_000), (".csv.gz", 10_000), (".xlsx", 1000)):
        for count in (usual, 10 * usual):
            path, names = folder / f"{count}{suffix}", ["name", *(f"x{j}" for j in range(50))]
            labels = {0: [f"s{i}" for i in range(count)]}
            write(
                path, Matrix(rng.normal(size=(count, 50)).round(6), [names], labels), "data", False
            )
            job = f"reading.read(pathlib.Path({str(path)!r}), source.Options())"
            seconds, megabytes = footprint(SETUP, job)
            yield [suffix, f"{count:,} x 50", f"{seconds:.1f}", f"{megabytes:.0f}"]


def run(seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = rows(np.random.default_rng(seed), Path(folder))
        table("Reading files", ["format", "size", "seconds", "peak MB"], found)
