import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import scipy.stats
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import torchcnl
from torchcnl.sklearn import CauchyCovariance, CauchyDenoiser, CauchyPCA


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        CauchyPCA(),
        CauchyPCA(unbiased=True),
        CauchyCovariance(),
        CauchyDenoiser(),
        CauchyDenoiser(missing="impute"),
    ],
    ids=str,
)
def test_check_estimator(estimator):
    assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 30


@pytest.fixture
def data(rng):
    factors = rng.normal(size=(300, 4))
    return factors @ rng.normal(size=(4, 60)) + rng.normal(size=(300, 60)) + 9, factors[:, 0] > 0


@pytest.mark.parametrize("whiten", [False, True])
def test_it_is_pca_at_the_true_rank(data, whiten):
    ours, theirs = CauchyPCA(whiten=whiten), PCA(4, whiten=whiten, svd_solver="full")
    scores = ours.fit_transform(data[0])
    np.testing.assert_allclose(scores, theirs.fit_transform(data[0]), atol=1e-8)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))


def test_in_a_pipeline(data):
    X, y = data
    pipeline = make_pipeline(
        CauchyPCA(), LinearDiscriminantAnalysis("lsqr", covariance_estimator=CauchyCovariance())
    )
    assert pipeline.fit(X[:200], y[:200]).score(X[200:], y[200:]) > 0.9
    assert make_pipeline(CauchyCovariance()).fit(X[:50]).score(X[50:]) > LedoitWolf().fit(
        X[:50]
    ).score(X[50:])


def test_the_probabilistic_model_is_that_of_pca(data):
    X = data[0]
    ours, theirs = CauchyPCA().fit(X), PCA(4, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=0.03)
    np.testing.assert_allclose(ours.get_precision() @ ours.get_covariance(), np.eye(60), atol=1e-9)
    np.testing.assert_allclose(ours.score_samples(X), theirs.score_samples(X), rtol=0.01)
    assert ours.n_samples_ == 300


def test_unequal_columns(data):
    X = data[0] * np.geomspace(1, 1000, 60)
    assert CauchyPCA().fit(X).n_components_ == 4
    assert (
        cross_val_score(CauchyPCA(), X, cv=2).mean() > cross_val_score(PCA(4), X, cv=2).mean() + 50
    )


@pytest.mark.parametrize("kind", [CauchyPCA, CauchyCovariance])
def test_holes_dates_and_sparse_input(data, rng, kind):
    X = data[0]
    masked = np.ma.masked_equal(np.where(rng.random(X.shape) < 0.01, -9999, X), -9999)
    with pytest.raises(ValueError, match='missing="impute"'):
        kind().fit(masked)
    whole = kind().fit(scipy.sparse.csr_array(X))
    holed = kind(missing="impute").fit(masked)
    assert holed.score(masked) == pytest.approx(whole.score(X), rel=0.03)
    if kind is CauchyPCA:
        assert np.abs(holed.transform(masked) - holed.transform(X)).max() < 2
    days = np.arange(300).astype("datetime64[D]")
    for frame in (
        pl.DataFrame(X).with_columns(day=pl.Series(days)),
        pd.DataFrame(X).assign(day=days),
    ):
        with pytest.raises(TypeError, match=r"not numeric \('day'\)"):
            kind().fit(frame)


@pytest.mark.parametrize("spread", [1, 4])
def test_unbiased_scores_of_training_rows_and_new_ones_agree(rng, spread):
    axes, units = np.linalg.qr(rng.normal(size=(1500, 2)))[0].T, rng.uniform(1, spread, 1500)
    # The true scores have exactly these spreads in both sets, so that chance does not part them.
    true = (np.linalg.qr(rng.normal(size=(m, 2)))[0] * m**0.5 * [7, 4] for m in (100, 1000))
    known, new = ((z @ axes + rng.normal(size=(len(z), 1500))) * units for z in true)
    plain, fair = (CauchyPCA(unbiased=unbiased).fit(known) for unbiased in (False, True))
    assert plain.transform(known).std(0)[1] > 1.6 * plain.transform(new).std(0)[1]
    scores = fair.transform(np.r_[known, new])
    np.testing.assert_allclose(scores[:100].std(0), scores[100:].std(0), rtol=0.15)
    np.testing.assert_allclose(scores[:100].var(0, ddof=1), fair.explained_variance_)
    np.testing.assert_allclose(scores[:100], CauchyPCA(unbiased=True).fit_transform(known))
    np.testing.assert_allclose(scores[:100], fair.transform(known.astype("f4")), atol=1e-3)
    assert spread > 1 or scores[100:].std(0) == pytest.approx(np.hypot([7, 4], 1), rel=0.15)


def test_the_major_components_and_a_sample_of_the_noise(rng):
    mixer = np.linalg.qr(rng.normal(size=(30, 30)))[0] * np.geomspace(1, 0.01, 30)
    X = rng.normal(size=(500, 2)) @ rng.normal(size=(2, 30)) + rng.normal(size=(500, 30)) @ mixer.T
    with pytest.warns(torchcnl.ReliabilityWarning):
        CauchyPCA().fit(X)
    with warnings.catch_warnings(action="error"):
        assert CauchyPCA(keep="major_rank").fit_transform(X).shape == (500, 2)
    assert CauchyPCA(noise_sample=rng.normal(size=(90, 30)) @ mixer.T).fit(X).n_components_ == 2
    frame = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="same order"):
        CauchyPCA(noise_sample=frame.iloc[:, ::-1]).fit(frame)
    with pytest.raises(ValueError, match="keep"):
        CauchyPCA(keep=3).fit(X)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
def test_score_takes_what_fit_takes(rng, form):
    X = rng.normal(size=(40, 6)) * np.arange(1, 7) + 3
    table = form(dict(zip("abcdef", X.T, strict=True)))
    fitted = CauchyCovariance().fit(table)
    law = scipy.stats.multivariate_normal(fitted.location_, fitted.covariance_)
    assert fitted.score(table) == pytest.approx(law.logpdf(X).mean())
    np.testing.assert_allclose(
        fitted.mahalanobis(table), 2 * (law.logpdf(law.mean) - law.logpdf(X))
    )


def test_the_denoiser_is_decompose_and_apply(rng):
    X = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 20)) + rng.normal(size=(150, 20))
    frame = pd.DataFrame(X).add_prefix("x")
    fitted = CauchyDenoiser(center=True).set_output(transform="pandas").fit(frame[:100])
    parts = torchcnl.decompose(frame[:100], center=True)
    found = pickle.loads(pickle.dumps(fitted)).transform(frame[100:])
    pd.testing.assert_frame_equal(found, parts.apply(frame[100:]))
    np.testing.assert_allclose(fitted.removed_, parts.removed)


def test_distances_over_the_values_that_a_row_has(rng):
    X = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(90, 6))
    X[::3, 1] = X[::4, 4] = np.nan
    fitted = CauchyCovariance(missing="impute").fit(X)
    for row, found in zip(X[:5] - fitted.location_, fitted.mahalanobis(X[:5]), strict=True):
        own = np.flatnonzero(~np.isnan(row))
        assert found == pytest.approx(
            row[own] @ np.linalg.solve(fitted.covariance_[own][:, own], row[own])
        )


def test_late_figures_follow_a_new_fit_and_survive_a_pickle(rng):
    fitted = CauchyCovariance().fit(X := rng.normal(size=(60, 8)) * np.arange(1, 9))
    first = fitted.eigenvalues_
    np.testing.assert_allclose(first, torchcnl.estimate_covariance(X).eigenvalues)
    copy = pickle.loads(pickle.dumps(fitted.fit(2 * X)))
    np.testing.assert_allclose(copy.eigenvalues_, 4 * first, rtol=1e-4)
    assert 0 < copy.shrinkage_ < 1 and "_estimate" not in vars(copy)


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
def test_unbiased_scores_of_rows_that_have_near_twins(rng):
    """As the molecules of one series have. Their components are not fitted to each row's noise."""
    families = rng.normal(size=(40, 400)) * np.geomspace(1, 0.3, 40)[:, None]
    known, new = (np.repeat(families, 4, 0) + 0.05 * rng.normal(size=(160, 400)) for _ in range(2))
    fitted = CauchyPCA(keep="major_rank", unbiased=True).fit(known)
    ratios = fitted.transform(new).std(0) / fitted.transform(known).std(0)
    assert len(ratios) > 10 and np.median(ratios) < 1.25 and ratios.max() < 1.6
