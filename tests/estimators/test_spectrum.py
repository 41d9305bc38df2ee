import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import entr

from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, estimate_covariance, estimate_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:.* rests mostly on")
J = np.arange(1.0, 301)


def ranks(b):
    entropies = [entr(v / v.sum()).sum() for v in (b, b**0.5)]
    return np.r_[np.exp(entropies), b.sum() ** 2 / (b**2).sum()]


def figures(found):
    return np.array([found.effective_rank, found.rankme, found.participation_ratio])


def draw(rng, n, b, uneven=0.0, rotated=True):
    rotation = np.linalg.qr(rng.normal(size=(len(b), len(b))))[0] if rotated else np.eye(len(b))
    lengths = np.exp(uneven * rng.normal(size=(n, 1)) - uneven**2)
    return rng.normal(size=(n, len(b))) * b**0.5 * lengths @ rotation + 1


@pytest.mark.parametrize("b", [1 / J, J**-2, J**0, np.exp(-J / 60)], ids=range(4))
@pytest.mark.parametrize(("n", "uneven", "error"), [(64, 0, 0.1), (64, 0.3, 0.15), (200, 0, 0.05)])
def test_the_ranks_do_not_depend_on_the_rows(rng, b, n, uneven, error):
    found = [estimate_spectrum(draw(rng, n, b, uneven)) for _ in range(32)]
    assert np.mean([figures(e) for e in found], 0) == pytest.approx(ranks(b), rel=error)
    assert sum(e.reliable for e in found) >= 28


@pytest.mark.parametrize("rank", [1, 5, 20, 45])
@pytest.mark.parametrize(("floor", "dtype"), [(0, torch.bfloat16), (1e-8, torch.float64)])
@at_least(4, of=6)
def test_a_collapse_is_reported(rng, rank, floor, dtype):
    X = torch.tensor(draw(rng, 64, b := (rank >= J) + 1.0 * floor) - 1).to(dtype)
    found = estimate_spectrum(X)
    assert figures(found) == pytest.approx(ranks(b), rel=0.1)
    assert found.seen > 0.999 and not found.extrapolated and found.eigenvalues.shape == (300,)


def test_plenty_of_rows_give_the_usual_figures(rng):
    X = draw(rng, 60_000, 1 / J[:40])
    found, b = estimate_spectrum(X), np.linalg.eigvalsh(np.cov(X.T))[::-1]
    assert found.sample_eigenvalues == pytest.approx(b) and found.seen == pytest.approx(1)
    assert found.eigenvalues == pytest.approx(b, rel=0.02)
    assert figures(found) == pytest.approx(ranks(b), rel=0.005)
    assert found.expect(np.log) == pytest.approx(np.log(b).mean(), abs=0.005)
    assert found.coding_rate(0.5) == pytest.approx(np.log1p(160 * b).sum() / 2, rel=0.005)


@at_least(4, of=6)
def test_what_rests_on_unseen_eigenvalues_is_flagged(rng):
    found = estimate_spectrum(X := draw(rng, 30, b := J**-1.5, rotated=False))
    span = np.linalg.svd(X - X.mean(0))[2][:29]
    assert found.seen == pytest.approx((span**2 @ b).sum() / b.sum(), abs=0.1)
    assert found.extrapolated == ("rankme",)
    for read in (lambda: found.rankme, lambda: found.expect(np.log)):
        with pytest.warns(ReliabilityWarning, match="rests mostly on"):
            read()
    assert estimate_spectrum(draw(rng, 31, J**0)).seen == pytest.approx(0.1, rel=0.2)


def test_ordinary_variations_change_nothing(rng):
    X = draw(rng, 60, 1 / J)
    plain = estimate_spectrum(X)
    for Y in (1e-100 * X, 1e100 * X, pd.DataFrame(X), np.c_[X, 0 * X], X[::-1]):
        assert figures(estimate_spectrum(Y)) == pytest.approx(figures(plain), rel=0.01)
    for noise in (0, 1e-7, 1e-3):
        Y = np.r_[X, X[:2] + noise * rng.normal(size=(2, 300))]
        assert figures(estimate_spectrum(Y)) == pytest.approx(figures(plain), rel=0.15)
    both = estimate_spectrum(torch.tensor(np.stack([X, 0 * X])))
    assert both.effective_rank.tolist() == pytest.approx([plain.effective_rank, 0])
    assert estimate_covariance(X).eigenvalues == pytest.approx(plain.eigenvalues)


@pytest.mark.parametrize("kind", ["wild row", "identity", "one-hot", "lengths"])
def test_far_from_the_model_it_warns_and_keeps_the_trace(rng, kind):
    X = {
        "wild row": rng.normal(size=(130, 200)) * np.r_[1e4, np.ones(129)][:, None],
        "identity": np.eye(64),
        "one-hot": np.eye(130, 30),
        "lengths": rng.normal(size=(130, 200)) * np.exp(3 * rng.normal(size=(130, 1))),
    }[kind]
    with pytest.warns(ReliabilityWarning, match="not reliable"):
        found = estimate_spectrum(X)
    assert found.eigenvalues.sum() == pytest.approx(X.var(0, ddof=1).sum(), rel=0.5)


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
@pytest.mark.parametrize(
    "scale", [np.geomspace(1, 1e8, 300), np.repeat([1, 1e3], [180, 120]), np.r_[1e-4, np.ones(299)]]
)
@at_least(4, of=6)
def test_columns_in_other_units(rng, scale):
    root = np.c_[np.eye(300), 0.5 * rng.normal(size=(300, 3))] * np.sort(scale)[::-1, None]
    found = estimate_spectrum(rng.normal(size=(80, 303)) @ root.T).eigenvalues
    errors = np.abs(np.log(found / np.linalg.svd(root, compute_uv=False) ** 2))
    assert errors.mean() < 0.35 and errors.max() < 2


def test_bad_input(rng):
    X = rng.normal(size=(20, 30))
    for call, message in [
        (lambda: estimate_spectrum(X[:2]), "2 rows"),
        (lambda: estimate_spectrum(np.where(X > 2, np.nan, X)), "NaN"),
        (lambda: estimate_spectrum(X).coding_rate(0), "eps"),
        (lambda: estimate_spectrum(X).expect(np.sum), "one value for each"),
        (lambda: estimate_spectrum(X).expect(lambda b: b * np.inf), "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
