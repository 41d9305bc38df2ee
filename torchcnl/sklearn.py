"""The estimators with scikit-learn's interface."""

from __future__ import annotations

from functools import cached_property as _cached
from typing import Any, Self

import numpy as np

from . import _checks, _memory
from ._estimators.covariance.api import estimate_covariance as _estimate_covariance
from ._estimators.inputs import Named as _Named
from ._estimators.signal import parts as _parts
from ._estimators.signal import sources as _sources
from ._estimators.signal.options import Options as _Options
from ._estimators.signal.options import require_same_columns as _require_same_columns
from ._estimators.signal.unbiased import Unbiasing as _Unbiasing
from ._estimators.signal.verdict import Asked as _Asked
from ._optional import require as _require

_require("sklearn", "torchcnl.sklearn")

from sklearn import base as _base  # noqa: E402
from sklearn.covariance import EmpiricalCovariance as _EmpiricalCovariance  # noqa: E402
from sklearn.utils import validation as _validation  # noqa: E402

__all__ = ["CauchyCovariance", "CauchyDenoiser", "CauchyPCA"]

_FLOATS = [np.float64, np.float32]
_LATE = "eigenvalues_", "shrinkage_"  # of a covariance, which are computed when first read


def _read(estimator: Any, X: Any, dtype: Any = _FLOATS, **options: Any) -> Any:
    """scikit-learn's own checks would read a masked array's fill values, and dates as numbers."""
    _checks.choice("missing", estimator.missing, ("error", "impute"))
    if np.ma.is_masked(X):
        X = np.ma.filled(X * 1.0, np.nan)
    elif _checks.is_frame(X, "polars") or (
        _checks.is_frame(X, "pandas") and not any(t == "O" for t in X.dtypes)
    ):
        _checks.frame_numbers("X", X)
    X = _validation.validate_data(
        estimator, X, dtype=dtype, accept_sparse="csr", ensure_all_finite="allow-nan", **options
    )
    if estimator.missing == "error" and np.isnan(X.data if hasattr(X, "toarray") else X).any():
        raise ValueError('X has NaN or masked values; drop them, or pass missing="impute"')
    return X


def _named(estimator: Any, X: Any) -> Any:
    """With the columns' names, if it was fitted to any, so that messages can use them."""
    names = getattr(estimator, "feature_names_in_", None)
    return X if names is None else _Named(X, tuple(names))


def _dense(X: Any) -> Any:
    if not hasattr(X, "toarray"):
        return X
    _memory.require(X.shape[0] * X.shape[1] * X.dtype.itemsize, f"a dense X of shape {X.shape}")
    return X.toarray()


class CauchyPCA(_base.ClassNamePrefixFeaturesOutMixin, _base.TransformerMixin, _base.BaseEstimator):
    """PCA that keeps the components that stand out from the noise.

    Args:
        noise_std: The standard deviation of one entry's noise, if it is known.
        whiten: Scale each component to unit variance.
        noise, missing, outliers: As for `estimate_signal`. If the columns' noise is not white, the
            components span the denoised rows, and the coordinates weigh each column by its noise.
        noise_sample: As for `estimate_signal`.
        keep: ``"rank"``, or ``"major_rank"`` for the few that stand out of the table's
            whole variance.
        unbiased: Put the scores of training rows and of new rows on one scale, that of the
            population. With many columns the former are otherwise too large, and the latter too
            small. `transform` takes a row for a training row if it equals one to four digits.

    Attributes:
        n_components_: That rank, but at least 1, so that a pipeline's next step has an input.
        noise_variance_: That of one entry, on average.
        estimate_: The `SignalEstimate`, with the rank itself and whether it is reliable.
        components_, mean_, singular_values_, explained_variance_, explained_variance_ratio_,
        n_samples_: As in ``sklearn.decomposition.PCA``.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80)) + rng.normal(size=(200, 80))
        >>> CauchyPCA().fit_transform(X).shape
        (200, 5)
    """

    # Defaults for pickles that were made before these arguments existed.
    noise_sample, keep, unbiased = None, "rank", False
    _unbiasing: _Unbiasing | None = None

    def __init__(
        self,
        *,
        noise_std: Any = None,
        whiten: bool = False,
        noise: str = "auto",
        missing: str = "error",
        outliers: str = "keep",
        noise_sample: Any = None,
        keep: str = "rank",
        unbiased: bool = False,
    ) -> None:
        self.noise_std = noise_std
        self.whiten = whiten
        self.noise = noise
        self.missing = missing
        self.outliers = outliers
        self.noise_sample = noise_sample
        self.keep = keep
        self.unbiased = unbiased

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components from the rows of `X`."""
        _checks.choice("keep", self.keep, ("rank", "major_rank"))
        X = given = _dense(_read(self, X, ensure_min_samples=2))
        options = _Options(
            self.noise_std,
            True,
            self.noise,
            False,
            self.missing,
            self.outliers,
            None,
            self.noise_sample,
            spares=False,
        )
        _require_same_columns(
            list(getattr(self.noise_sample, "columns", ())),
            list(getattr(self, "feature_names_in_", ())),
        )
        asked: _Asked = "estimate" if self.keep == "rank" else "set of components"
        self.estimate_, clean, _ = _sources.run(_named(self, X), options, True, asked)
        k = max(getattr(self.estimate_, self.keep), 1)
        self.n_components_ = self._n_features_out = k
        self.noise_variance_, self.n_samples_ = self.estimate_.noise_std**2, len(X)
        holes = np.isnan(X)
        if self.outliers == "remove":
            holes[tuple(self.estimate_.outliers.T)] = True
        X = np.where(holes, clean, X)
        self.mean_ = X.mean(0, dtype=np.float64).astype(X.dtype)
        X, noise = X - self.mean_, self.estimate_.noise

        # The denoised rows span the signal under any noise. Under white noise, so do the rows.
        plain = noise.kind == "white" or self.estimate_.rank < k
        Vh = np.linalg.svd(X if plain else clean - clean.mean(0), full_matrices=False)[2][:k]
        self.components_ = Vh * np.sign(np.take_along_axis(Vh, np.abs(Vh).argmax(1)[:, None], 1))
        levels = np.where(noise.column_std > 0, noise.column_std, np.inf).astype(X.dtype)
        self._weights = np.ones_like(levels) if plain else 1 / levels
        self._projection = self.components_.T if plain else self._solver(self._weights)
        self._noise = noise.column_std.astype(float) ** 2

        scores, self._unbiasing = X @ self._projection, None
        if self.unbiased:
            self._unbiasing = _Unbiasing.of(given, X, self._projection, self._weights)
            scores = scores @ self._unbiasing.for_training
        self.singular_values_ = np.linalg.norm(scores, axis=0)
        self.explained_variance_ = self.singular_values_**2 / (len(X) - 1)
        self.explained_variance_ratio_ = self.singular_values_**2 / ((X**2).sum() or 1)
        # The coordinates' covariance, less what the noise adds to it.
        signal = (
            scores.T @ scores / (len(X) - 1) - (self._projection.T * self._noise) @ self._projection
        )
        values, vectors = np.linalg.eigh(signal)
        self._loadings = self.components_.T @ vectors * np.sqrt(np.maximum(values, 0))
        return self

    def _solver(self, weights: Any) -> Any:
        """From a centred row to its coordinates, by weighted least squares."""
        return np.linalg.pinv(self.components_ * weights) * weights[:, None]

    def transform(self, X: Any) -> Any:
        """The rows' coordinates along the components, from the values that they have."""
        _validation.check_is_fitted(self)
        X = (given := _dense(_read(self, X, reset=False))) - self.mean_
        holes, rows = np.isnan(X), np.nan_to_num(X)
        scores = rows @ self._projection
        for i in np.flatnonzero(holes.any(1)):
            scores[i] = rows[i] @ self._solver(self._weights * ~holes[i])
        return (self._unbiasing(given, scores) if self._unbiasing else scores) / self._scale()

    def get_covariance(self) -> Any:
        """That of the generative model: the signal's, plus each column's noise on the diagonal."""
        _validation.check_is_fitted(self)
        _memory.require(16 * len(self._noise) ** 2, "the columns' covariance")
        signal = self._loadings @ self._loadings.T
        # A column without noise would make every other value of it impossible.
        least = 1e-6 * (
            self._noise[self._noise > 0].min(initial=np.inf)
            if self._noise.any()
            else signal.max() or 1
        )
        return signal + np.diag(np.maximum(self._noise, least))

    def get_precision(self) -> Any:
        """The inverse of `get_covariance`."""
        covariance = self.get_covariance()
        scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        return np.linalg.inv(covariance / scale) / scale

    def score_samples(self, X: Any) -> Any:
        """Each row's log-likelihood under the model, over the values that it has."""
        covariance = self.get_covariance()
        X = _dense(_read(self, X, reset=False)) - self.mean_
        patterns, group = np.unique(~np.isnan(X), axis=0, return_inverse=True)
        scores = np.empty(len(X))
        for i, present in enumerate(patterns):
            lower = np.linalg.cholesky(covariance[np.ix_(present, present)])
            z = np.linalg.solve(lower, X[group.ravel() == i][:, present].T)
            constant = np.log(lower.diagonal()).sum() + len(lower) * np.log(2 * np.pi) / 2
            scores[group.ravel() == i] = -(z * z).sum(0) / 2 - constant
        return scores

    def score(self, X: Any, y: Any = None) -> float:
        """The rows' mean log-likelihood."""
        return float(self.score_samples(X).mean())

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
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "impute"
        return tags


class CauchyDenoiser(_base.OneToOneFeatureMixin, _base.TransformerMixin, _base.BaseEstimator):
    """Takes the noise out of rows, with the noise and the components of the training rows.

    `fit` is `decompose`, and `transform` its `apply`. So `fit_transform` treats the training rows
    as new ones, and with many columns it leaves more noise in them than `denoise` does.

    Args:
        noise_std, center, noise, missing, noise_sample: As for `denoise`.

    Attributes:
        estimate_: The `SignalEstimate` of the training rows.
        removed_: The share of each column's variance that was taken out of them.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> A = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 60))
        >>> X = A + rng.normal(size=A.shape)
        >>> round(float(np.std(CauchyDenoiser().fit(X[:250]).transform(X[250:]) - A[250:])), 1)
        0.3
    """

    def __init__(
        self,
        *,
        noise_std: Any = None,
        center: bool = False,
        noise: str = "auto",
        missing: str = "error",
        noise_sample: Any = None,
    ) -> None:
        self.noise_std = noise_std
        self.center = center
        self.noise = noise
        self.missing = missing
        self.noise_sample = noise_sample

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the noise and the components from the rows of `X`."""
        table = _named(self, _read(self, X, ensure_min_samples=2))
        options = _Options(**self.get_params())
        outcome = _sources.run(table, options, True, "denoised matrix")
        found = _parts.of(outcome, table, bool(self.center), None)
        self.estimate_, self.removed_, self._denoiser = found.estimate, found.removed, found._fit()
        return self

    def transform(self, X: Any) -> Any:
        """The rows without their noise."""
        _validation.check_is_fitted(self)
        return self._denoiser.apply(_read(self, X, reset=False))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "impute"
        return tags


class CauchyCovariance(_EmpiricalCovariance):
    """`estimate_covariance` with the interface of ``sklearn.covariance.LedoitWolf``.

    Args:
        store_precision: Keep the inverse as `precision_`.
        assume_centered: The true mean is known to be zero.
        missing: As for `estimate_covariance`.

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

    def __init__(
        self, *, store_precision: bool = True, assume_centered: bool = False, missing: str = "error"
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "impute"
        return tags

    def score(self, X_test: Any, y: Any = None) -> float:
        """The rows' mean log-likelihood, as in ``LedoitWolf``. Rows with missing entries are left
        out."""
        rows, precision = self._centred(X_test), self.get_precision()
        if not len(rows := rows[~np.isnan(rows).any(1)]):
            raise ValueError("X has missing values in every row, and a score needs whole rows")
        constant = np.linalg.slogdet(precision)[1] - len(precision) * np.log(2 * np.pi)
        return float(constant - np.sum(rows @ precision * rows) / len(rows)) / 2

    def mahalanobis(self, X: Any) -> Any:
        """The rows' squared Mahalanobis distances, over the values that each has. Their mean is
        about the number of those values."""
        rows, precision = self._centred(X), self.get_precision()
        holes, rows = np.isnan(rows), np.nan_to_num(rows)
        for i in np.flatnonzero(holes.any(1)):  # the likeliest values add nothing to a distance
            block = precision[holes[i]]
            rows[i, holes[i]] = -np.linalg.solve(block[:, holes[i]], block @ rows[i])
        return np.sum(rows @ precision * rows, 1)

    def _centred(self, X: Any) -> Any:
        _validation.check_is_fitted(self)
        return _dense(_read(self, X, np.float64, reset=False)) - self.location_

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the covariance of the rows of `X`."""
        X = _read(self, X, np.float64, ensure_min_samples=2)
        estimate = _estimate_covariance(
            _named(self, X), center=not self.assume_centered, missing=self.missing
        )
        self.covariance_, self.location_ = estimate.covariance, estimate.mean
        self.precision_ = estimate.precision if self.store_precision else None
        self.reliable_, self._estimate = estimate.reliable, estimate
        for name in _LATE:
            self.__dict__.pop(name, None)
        return self

    # These two take another fit, which a classifier never reads.
    @_cached
    def eigenvalues_(self) -> Any:
        return self._estimate.eigenvalues

    @_cached
    def shrinkage_(self) -> float:
        size, before = len(self.covariance_), self._estimate.sample_eigenvalues.std()
        after = np.linalg.norm(self.covariance_ - np.eye(size) * self.covariance_.trace() / size)
        return float(np.clip(1 - after / size**0.5 / before, 0, 1)) if before else 0.0

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the figures, and not the rows that they would be computed from."""
        late = _LATE * hasattr(self, "_estimate")
        state = dict(super().__getstate__()) | {name: getattr(self, name) for name in late}
        state.pop("_estimate", None)
        return state
