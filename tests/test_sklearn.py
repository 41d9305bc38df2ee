import numpy as np
import pytest
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torchcnl.sklearn import CauchyCovariance, CauchyPCA


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [CauchyPCA(), CauchyCovariance()], ids=str)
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
