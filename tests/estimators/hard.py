"""Tables with random mixtures of the features that break estimators."""

from unittest import mock

import numpy as np
import scipy.sparse

from torchcnl._estimators import blocks


def table(seed, long=False, scale=1):
    """The matrix, the options that it needs, and the names of its features."""
    rng = np.random.default_rng(seed)
    shapes = [(600, 20), (1500, 12), (900, 40)] if long else [(400, 20), (120, 50), (60, 60)]
    (m, n), rank = shapes[rng.integers(3)], rng.integers(0, 5)
    m *= scale
    Y = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + rng.normal(size=(m, n))
    names = ["ratings", "counts", "units", "outliers", "repeats", "constants", "wide", "centred"]
    has = {name for name in [*names, "sparse" if long else "holes"] if rng.random() < 0.3}
    if "ratings" in has:
        Y = 1.0 + np.digitize(Y / Y.std(), np.sort(rng.uniform(-1.5, 1.5, rng.integers(1, 7))))
    elif "counts" in has:
        Y = 1.0 * rng.poisson(np.exp(0.4 * Y / Y.std() + rng.uniform(-2, 2)))
    if "units" in has:
        Y *= 10 ** rng.uniform(-3, 3, n)
    if "outliers" in has:
        hit = rng.random(Y.shape) < 0.002
        Y += hit * rng.uniform(15, 50, Y.shape) * Y.std(0)
    if "repeats" in has:
        Y = np.c_[Y, Y[:, :2]][np.r_[:m, rng.integers(m, size=5)]]
    if "constants" in has:
        Y = np.r_[np.c_[Y, np.full(len(Y), rng.integers(4))], np.zeros((2, Y.shape[1] + 1))]
    if "holes" in has:
        Y[rng.random(Y.shape) < 0.05] = np.nan
    Y = Y.T if "wide" in has else Y
    options = {"center": "centred" in has, "missing": "impute"}
    if "outliers" in has and not long and rng.random() < 0.5:
        options["outliers"] = "remove"
    return scipy.sparse.csr_array(Y) if "sparse" in has else Y, options, has


def in_blocks(function, *arguments, **options):
    with mock.patch.object(blocks, "LARGE", 1), mock.patch.object(blocks, "BLOCK", 1):
        return function(*arguments, **options)


def agree(ours, theirs):
    """Two routes give the same answer, or one of them says that it cannot be trusted."""
    same = ours.rank == theirs.rank and abs(ours.noise_std / theirs.noise_std - 1) < 0.05
    return same or not (ours.reliable and theirs.reliable)
