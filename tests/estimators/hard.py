"""Tables with random mixtures of the features that break estimators."""

from unittest import mock

import numpy as np
import scipy.sparse

from torchcnl._estimators import blocks


def table(seed, long=False, scale=1):
    """The matrix, the options that it needs, and the least and the most components it can show."""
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
    outliers = 0
    if "outliers" in has:
        hit = rng.random(Y.shape) < 0.002
        outliers = hit.sum()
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
    # A mean, a constant column and each outlier that stays may add one.
    more = (
        bool(has & {"ratings", "counts"})
        + ("constants" in has)
        + outliers * ("outliers" not in options)
    )
    return scipy.sparse.csr_array(Y) if "sparse" in has else Y, options, (rank, rank + more)


def in_blocks(function, *arguments, **options):
    with mock.patch.object(blocks, "LARGE", 1), mock.patch.object(blocks, "BLOCK", 1):
        return function(*arguments, **options)


def is_same(ours, theirs):
    return ours.rank == theirs.rank and abs(ours.noise_std / theirs.noise_std - 1) < 0.05
