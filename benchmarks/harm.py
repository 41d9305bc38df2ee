"""Whether denoising makes a real table worse under light noise; and a long table's uneven rows."""

from __future__ import annotations

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

import torchcnl

from . import real
from .measure import footprint, percent, race, table, threads
from .panel import by_rivals, mixers
from .problems import Array

SETTINGS = list(itertools.product(("white", "column levels"), (0.1, 0.3)))
WORSE, MUCH_WORSE = 1.1, 2


def harm_rows(rng: np.random.Generator, tables: Iterable[Array]) -> Iterator[list[str]]:
    scores, warned = defaultdict(list), []
    for values, (kind, level) in itertools.product(tables, SETTINGS):
        A = values[:600, :400] - values[:600, :400].mean(0)
        A /= A.std()
        Y = A + level * rng.normal(size=A.shape) @ mixers(rng, kind, *A.shape)[1]
        with warnings.catch_warnings(record=True, action="always") as caught:
            cleans = {"torchcnl": torchcnl.denoise(Y)}
        warned.append(bool(caught))
        cleans |= {f'`noise="{n}"`': torchcnl.denoise(Y, noise=n) for n in ("white", "levels")}
        for name, clean in (cleans | by_rivals(Y)).items():
            scores[name].append(np.sum((clean - A) ** 2) / np.sum((Y - A) ** 2))
    for name, values in zip(scores, np.array(list(scores.values())), strict=True):
        figures = f"{np.exp(np.log(values).mean()):.2f}", percent(values > WORSE)
        silent = percent((values > MUCH_WORSE) & ~np.array(warned)) if name == "torchcnl" else ""
        yield [name, *figures, percent(values > MUCH_WORSE), silent, f"{values.max():.1f}"]
    print(f"\ntorchcnl warned on {percent(np.array(warned))} of {len(warned)} cases.")


def long_rows() -> Iterator[list[str]]:
    setup = (
        "import numpy as np; rng = np.random.default_rng(0)\n"
        "A = rng.normal(size=(100_000, 5)) @ rng.normal(size=(5, 100))\n"
        "white = A + rng.normal(size=A.shape)\n"
        "Y = A + rng.normal(size=A.shape) * 10 ** rng.uniform(-0.5, 0.5, (100_000, 1))\n"
    )
    made: dict[str, Array] = {}
    exec(setup, made)
    for name in ("estimate_signal", "denoise"):
        call = getattr(torchcnl, name)
        with threads(1):
            uneven, white = race(*(lambda k=k, f=call: f(made[k]) for k in ("Y", "white")))
        warm = f"torchcnl.{name}(Y[:2000])"
        megabytes = footprint(setup + warm, f"torchcnl.{name}(Y)")[1]
        size = made["Y"].nbytes / 1e6
        yield [f"`{name}`", f"{uneven:.2f} s", f"{uneven / white:.1f}", f"{megabytes / size:.1f}"]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    header = ["method", "geometric mean", "over 1.1", "over 2", "over 2 with no warning", "worst"]
    table("Light noise on eleven tables", header, harm_rows(rng, list(real.with_own_signal())))
    table("Light noise on R's tables", header, harm_rows(rng, list(real.all_of_r())))
    header = ["call", "time", "over that under white noise", "peak memory over the input"]
    table("100,000 x 100 with a noise level for each row", header, long_rows())
