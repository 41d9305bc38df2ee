"""What people's tables hold beside measurements: identifiers, derived columns, one-hot groups,
zeros for missing values, and repeated rows. Each function takes real rows on the CPU."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from .._checks import Array

_CHANCE = 7.0  # coincidences to be expected; then there are none only once in a thousand
_NAMED_ID = re.compile(r"(.*[_ .])?(id|ID|Id)|.*[a-z](ID|Id)")
_FEWEST, _MOST_IDENTIFIERS = 20, 3  # rows that show anything; with more, they are rankings
# A relation leaves under this share of the variance, and this many times less than any other
# direction has. Smaller coefficients than the last are no part of it.
_EXACT, _GAP, _UNUSED = 0.02, 5.0, 0.1
# Zero is so many deviations from a column's other values, which a Gaussian is once in 30,000. With
# more zeros than that share, or fewer other values, the data is sparse or is ratings.
_FAR, _SPARSE, _CONTINUOUS = 4.0, 0.6, 12
# A row's twin is this much nearer than its twelfth neighbour, in so many random directions.
_TWIN, _NEIGHBOUR, _SKETCH = 0.1, 12, 10


def identifiers(Y: Array, names: Sequence[str] | None) -> list[int]:
    """Whole numbers that never repeat, though they lie so close that measurements would; or whose
    name says so."""
    found, count = [], len(Y)
    for j in np.flatnonzero((Y[:_FEWEST] % 1 == 0).all(0)) if count >= _FEWEST else ():
        if len(set(Y[:_FEWEST, j])) == _FEWEST:
            values = np.sort(Y[:, j])
            steps, span = np.diff(values), values[3 * count // 4] - values[count // 4]
            is_close = count**2 / 8 > _CHANCE * span or span <= count
            is_named = names and _NAMED_ID.fullmatch(names[int(j)])
            if (steps % 1 == 0).all() and steps.all() and (is_close or is_named):
                found.append(int(j))
    return found if len(found) <= min(_MOST_IDENTIFIERS, Y.shape[1] // 2) else []


def zeros_for_gaps(Y: Array) -> list[int]:
    zeros, found = (Y == 0) & Y.any(1, keepdims=True), []
    counts = zeros.sum(0)
    for j in np.flatnonzero((counts >= 3) & (counts < _SPARSE * len(Y))):
        rest = Y[np.abs(Y[:, j]) > 0, j]
        rest = rest / np.abs(rest).max(initial=1e-300)
        if len(np.unique(rest)) >= _CONTINUOUS and abs(rest.mean()) > _FAR * rest.std():
            found += [int(j)] * bool(np.abs(rest).min() > np.ptp(rest) / 8)
    # If most columns that have zeros reach down to them, they are counts or their logarithms.
    return found if 4 * len(found) >= (counts >= 3).sum() else []


def one_hot(Y: Array) -> list[int]:
    """Runs of yes-or-no columns that never meet in a row, though by chance they often would."""
    found, run = [], list[int]()
    for j in [*np.flatnonzero(((Y == 0) | (Y == 1)).all(0) & Y.any(0)).tolist(), -1]:
        if run and (j != run[-1] + 1 or Y[:, run].sum(1) @ Y[:, j]):
            shares = Y[:, run].mean(0)
            found += run * bool(len(Y) * (shares.sum() ** 2 - shares @ shares) / 2 > _CHANCE)
            run = []
        run.append(j)
    return found


def derived(Y: Array) -> list[int]:
    """Columns that are sums of a few others, as totals are; or whose logarithms are, as ratios'."""
    found = _related(Y)
    rest = np.delete(np.arange(Y.shape[1]), found)
    rest = rest[(Y[:, rest] > 0).all(0)]
    return sorted([*found, *rest[_related(np.log(Y[:, rest]))].tolist()])


def solved_for(relations: Array) -> Array:
    """All columns, starting with one for each relation: its largest term, or the last of equals."""
    weighted = relations * np.linspace(1, 1.1, relations.shape[1])
    return scipy.linalg.qr(weighted, mode="r", pivoting=True)[1]


def _by_own_variation(relations: Array, X: Array) -> Array:
    """With each term measured by what the unrelated columns leave of it. Those remainders are
    independent but for the derived column's, which is their sum and so the largest."""
    parts = np.linalg.norm(relations, axis=0)
    unrelated = X[:, parts < _UNUSED * parts.max()]
    own = np.linalg.norm(X - unrelated @ np.linalg.lstsq(unrelated, X, rcond=None)[0], axis=0)
    return np.linalg.qr((relations * own).T)[0].T


def _related(Y: Array) -> list[int]:
    varying = np.flatnonzero((Y[0] != Y).any(0))
    if not 3 <= len(varying) <= len(Y) / 2:
        return []
    X = Y[:, varying] / (unit := np.abs(Y[:, varying]).max(0))
    std = np.linalg.norm(X := X - X.mean(0), axis=0)
    values, vectors = np.linalg.eigh(X.T @ X / std / std[:, None])
    values = np.maximum(values[: len(values) // 2 + 1], 1e-12)
    ends = np.flatnonzero((values[:-1] < _EXACT) & (_GAP * values[:-1] < values[1:]))
    if not len(ends):
        return []
    relations = vectors[:, : ends[-1] + 1].T
    order = solved_for(_by_own_variation(relations, X / std))
    solved, others = order[: len(relations)], order[len(relations) :]
    terms = np.abs(np.linalg.solve(relations[:, solved], relations[:, others]))
    few = (terms > _UNUSED * terms.max(1, keepdims=True)).mean(1) <= 0.5
    in_units = terms / std[others] / unit[others]
    alike = np.ptp(in_units, 1) < _UNUSED * in_units.max(1)  # a total of all
    # In a table that simply has a low rank, most relations take in all columns.
    return varying[solved[few | alike]].tolist() if (few | alike).mean() >= 0.5 else []


def near_repeats(Y: Array) -> Array:
    """The rows that nearly equal an earlier one. Exact repeats are not counted."""
    if len(Y) < 2 * _NEIGHBOUR or Y.shape[1] < _SKETCH:
        return np.zeros(0, int)
    X = Y / np.maximum(np.abs(Y).max(0), 1e-300)
    X = (X - X[0]) / np.maximum((X - X[0]).std(0), 1e-300)
    sketch = X @ np.random.default_rng(0).normal(size=(Y.shape[1], _SKETCH))
    distances, places = KDTree(sketch).query(sketch, _NEIGHBOUR, eps=0.5)
    is_twin = (distances < _TWIN * distances[:, -1:]) & (distances > 1e-12 * distances[:, -1:])
    return np.flatnonzero((is_twin & (places < np.arange(len(Y))[:, None])).any(1))
