"""The estimators with scikit-learn's interface."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ._estimators.covariance.api import estimate_covariance as _estimate_covariance
from ._estimators.signal.api import estimate_signal as _estimate_signal
from ._optional import require as _require

_require("sklearn", "torchcnl.sklearn")

from sklearn import base as _base  # noqa: E402
from sklearn.covariance import EmpiricalCovariance as _EmpiricalCovariance  # noqa: E402
from sklearn.utils import validation as _validation  # noqa: E402

__all__ = ["CauchyCovariance", "CauchyPCA"]

_FLOATS = [np.float64, np.float32]


class CauchyPCA(_base.ClassNamePrefixFeaturesOutMixin, _base.TransformerMixin, _base.BaseEstimator):
    """PCA that keeps the components that stand out from the noise.

    Args:
        noise_std: The standard deviation of one entry's noise, if it is known.
        whiten: Scale each component to unit variance.

    Attributes:
        n_components_: The rank, but at least 1, so that a pipeline's next step has an input.
        noise_variance_: That of one entry.
        estimate_: The `SignalEstimate`, with the rank itself and whether it is reliable.
        components_, mean_, singular_values_, explained_variance_, explained_variance_ratio_:
            As in ``sklearn.decomposition.PCA``.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80)) + rng.normal(size=(200, 80))
        >>> CauchyPCA().fit_transform(X).shape
        (200, 5)
    """

    def __init__(self, *, noise_std: float | None = None, whiten: bool = False) -> None:
        self.noise_std = noise_std
        self.whiten = whiten

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components from the rows of `X`."""
        X = _validation.validate_data(self, X, dtype=_FLOATS, ensure_min_samples=2)
        self.estimate_ = _estimate_signal(X, self.noise_std, center=True)
        self.n_components_ = self._n_features_out = k = max(self.estimate_.rank, 1)
        self.noise_variance_ = self.estimate_.noise_std**2
        self.mean_ = X.mean(0, dtype=np.float64).astype(X.dtype)
        _, s, Vh = np.linalg.svd(X - self.mean_, full_matrices=False)
        largest = np.take_along_axis(Vh[:k], np.abs(Vh[:k]).argmax(1)[:, None], 1)
        self.components_, self.singular_values_ = Vh[:k] * np.sign(largest), s[:k]
        self.explained_variance_ = s[:k] ** 2 / (len(X) - 1)
        self.explained_variance_ratio_ = s[:k] ** 2 / ((s**2).sum() or 1)
        return self

    def transform(self, X: Any) -> Any:
        """The rows' coordinates along the components."""
        _validation.check_is_fitted(self)
        X = _validation.validate_data(self, X, dtype=_FLOATS, reset=False)
        return (X - self.mean_) @ self.components_.T / self._scale()

    def inverse_transform(self, X: Any) -> Any:
        """From coordinates back to rows."""
        _validation.check_is_fitted(self)
        X = _validation.check_array(X, dtype=_FLOATS)
        return (X * self._scale()) @ self.components_ + self.mean_

    def _scale(self) -> Any:
        variance = self.explained_variance_
        return np.sqrt(np.where(variance > 0, variance, 1)) if self.whiten else 1

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class CauchyCovariance(_EmpiricalCovariance):
    """`estimate_covariance` with the interface of ``sklearn.covariance.LedoitWolf``.

    Args:
        store_precision: Keep the inverse as `precision_`.
        assume_centered: The true mean is known to be zero.

    Attributes:
        covariance_, precision_, location_: As in ``LedoitWolf``.
        shrinkage_: The share of the sample eigenvalues' spread about their mean that is removed.
            For ``LedoitWolf``'s linear rule, that is its own coefficient.
        eigenvalues_: The population's spectrum, descending.
        reliable_: False if the model cannot be trusted here.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(50, 100))
        >>> CauchyCovariance().fit(X).precision_.shape
        (100, 100)
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the covariance of the rows of `X`."""
        X = _validation.validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        estimate = _estimate_covariance(X, center=not self.assume_centered)
        self.covariance_, self.location_ = estimate.covariance, estimate.mean
        self.precision_ = estimate.precision if self.store_precision else None
        self.eigenvalues_, self.reliable_ = estimate.eigenvalues, estimate.reliable
        size, before = X.shape[1], estimate.sample_eigenvalues.std()
        after = np.linalg.norm(self.covariance_ - np.eye(size) * self.covariance_.trace() / size)
        self.shrinkage_ = float(np.clip(1 - after / size**0.5 / before, 0, 1)) if before else 0.0
        return self
