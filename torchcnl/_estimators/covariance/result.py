"""What `estimate_covariance` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._checks import choice
from ..._models.compound_wishart import CompoundWishart
from ..._optional import require
from ..._plots.results import Plots
from ..._results import brief, to_numpy


@dataclass(frozen=True)
class _Later:
    compute: Callable[[], Any]


def later(compute: Callable[[], Any]) -> Any:
    """Stands for a field's value until that is first read."""
    return _Later(compute)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CovarianceEstimate(Plots):
    """A covariance estimate. Arrays are tensors for a tensor and NumPy arrays otherwise.

    `eigenvalues`, `sample_eigenvalues` and `model` are computed when one of them is first read.

    Attributes:
        covariance: Positive definite, ``(..., features, features)``.
        precision: Its inverse.
        eigenvalues: The population's spectrum, descending. `covariance` has other, less spread
            eigenvalues, because its eigenvectors are only the sample's.
        reliable: False if the model cannot be trusted here; `warnings` says why.
        sample_eigenvalues: Those of the sample covariance, descending.
        mean: What was subtracted from each row; zeros without centring.
        shape: The numbers of samples and of features.
        warnings: One message for each matrix that is not reliable.
        model: The fitted module, whose `b` is `eigenvalues`.
        effective_samples: How many independent rows the rows are worth, once any autocorrelation
            that all columns share has been undone.
        columns: A DataFrame's column names, or None.
    """

    covariance: Any
    precision: Any
    eigenvalues: Any
    reliable: Any
    sample_eigenvalues: Any
    mean: Any
    shape: tuple[int, int]
    warnings: tuple[str, ...]
    model: CompoundWishart
    effective_samples: Any = None
    columns: Any = None

    _picture = "covariance"

    def to_dataframe(self, which: str = "covariance") -> Any:
        """The ``"covariance"`` or the ``"precision"`` as a pandas DataFrame, with its `columns` on
        both axes."""
        choice("which", which, ("covariance", "precision"))
        if (matrix := to_numpy(getattr(self, which))).ndim > 2:
            raise ValueError("a DataFrame holds one matrix, and this is the estimate of a batch")
        return require("pandas", "to_dataframe").DataFrame(matrix, self.columns, self.columns)

    def __getattribute__(self, name: str) -> Any:
        if isinstance(value := super().__getattribute__(name), _Later):
            vars(self)[name] = value = value.compute()
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    def __repr__(self) -> str:
        return (
            f"CovarianceEstimate(samples={self.shape[0]}, features={self.shape[1]}, "
            f"eigenvalues={brief(self.eigenvalues)}, reliable={brief(self.reliable)})"
        )
