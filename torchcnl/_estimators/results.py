"""What the estimators return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from .._results import Plots, brief


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SignalEstimate(Plots):
    """The signal and noise in a matrix.

    Arrays are tensors for a tensor and NumPy arrays otherwise. For a batch, the scalars are
    arrays of the batch's shape too.

    Attributes:
        rank: How many components stand out from the noise.
        noise_std: The standard deviation of one entry's noise, in the data's units.
        singular_values: Those of the clean matrix: ``min(shape)``, descending, zero past `rank`.
        reliable: False if the model cannot be trusted here; `warnings` says why.
        observed_singular_values: Those of the matrix itself, descending.
        noise_edge: The singular value that the noise exceeds once in a hundred.
        shape: The matrix's shape.
        warnings: One message for each matrix that is not reliable.
        model: The fitted module. Its size leaves out lines that were set aside.
    """

    rank: Any
    noise_std: Any
    singular_values: Any
    reliable: Any
    observed_singular_values: Any
    noise_edge: Any
    shape: tuple[int, int]
    warnings: tuple[str, ...]
    model: SignalPlusNoise
    _fitted_values: Any = field(default=None)  # the spectra that `model` was fitted to

    _picture = "signal"

    def __repr__(self) -> str:
        return (
            f"SignalEstimate(rank={brief(self.rank)}, noise_std={brief(self.noise_std)}, "
            f"shape={self.shape}, reliable={brief(self.reliable)})"
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CovarianceEstimate(Plots):
    """A covariance estimate. Arrays are tensors for a tensor and NumPy arrays otherwise.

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

    _picture = "covariance"

    def __repr__(self) -> str:
        return (
            f"CovarianceEstimate(samples={self.shape[0]}, features={self.shape[1]}, "
            f"eigenvalues={brief(self.eigenvalues)}, reliable={brief(self.reliable)})"
        )
