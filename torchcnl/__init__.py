"""Learn a random matrix model from the spectrum of one observed matrix."""

from __future__ import annotations

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from . import functional, polynomial
    from ._autograd.fixed_point import fixed_point
    from ._backends.status import SolveStatus
    from ._errors import ConvergenceError, ReliabilityWarning
    from ._estimators.covariance.api import estimate_covariance
    from ._estimators.covariance.result import CovarianceEstimate
    from ._estimators.covariance.spectrum import SpectrumEstimate, estimate_spectrum
    from ._estimators.signal.api import (
        decompose,
        denoise,
        estimate_signal,
        estimate_signal_from_spectrum,
    )
    from ._estimators.signal.denoiser import load
    from ._estimators.signal.result import SignalEstimate
    from ._frechet.distance import FrechetEstimate, frechet_distance
    from ._frechet.loss import FrechetLoss
    from ._frechet.metric import FrechetDistance
    from ._loss.cauchy_noise import CauchyNoiseLoss
    from ._loss.spectrum import SpectrumLoss
    from ._models.compound_wishart import CW, CompoundWishart
    from ._models.signal_plus_noise import SPN, SignalPlusNoise
    from ._networks.monitor import SpectrumMonitor
    from ._networks.penalty import SpectrumPenalty
    from ._networks.weights import inspect_weights
    from ._training.fit import fit
    from ._training.result import FitResult

__all__ = [
    "CW",
    "SPN",
    "CauchyNoiseLoss",
    "CompoundWishart",
    "ConvergenceError",
    "CovarianceEstimate",
    "FitResult",
    "FrechetDistance",
    "FrechetEstimate",
    "FrechetLoss",
    "ReliabilityWarning",
    "SignalEstimate",
    "SignalPlusNoise",
    "SolveStatus",
    "SpectrumEstimate",
    "SpectrumLoss",
    "SpectrumMonitor",
    "SpectrumPenalty",
    "decompose",
    "denoise",
    "estimate_covariance",
    "estimate_signal",
    "estimate_signal_from_spectrum",
    "estimate_spectrum",
    "fit",
    "fixed_point",
    "frechet_distance",
    "functional",
    "inspect_weights",
    "load",
    "polynomial",
]

# Names load on first use, so that `torchcnl --help` need not import torch.
_HOMES = {
    "_autograd.fixed_point": ["fixed_point"],
    "_backends.status": ["SolveStatus"],
    "_errors": ["ConvergenceError", "ReliabilityWarning"],
    "_estimators.covariance.api": ["estimate_covariance"],
    "_estimators.covariance.result": ["CovarianceEstimate"],
    "_estimators.covariance.spectrum": ["SpectrumEstimate", "estimate_spectrum"],
    "_estimators.signal.denoiser": ["load"],
    "_estimators.signal.result": ["SignalEstimate"],
    "_estimators.signal.api": [
        "decompose",
        "denoise",
        "estimate_signal",
        "estimate_signal_from_spectrum",
    ],
    "_frechet.distance": ["FrechetEstimate", "frechet_distance"],
    "_frechet.loss": ["FrechetLoss"],
    "_frechet.metric": ["FrechetDistance"],
    "_loss.cauchy_noise": ["CauchyNoiseLoss"],
    "_loss.spectrum": ["SpectrumLoss"],
    "_models.compound_wishart": ["CW", "CompoundWishart"],
    "_models.signal_plus_noise": ["SPN", "SignalPlusNoise"],
    "_networks.monitor": ["SpectrumMonitor"],
    "_networks.penalty": ["SpectrumPenalty"],
    "_networks.weights": ["inspect_weights"],
    "_training.fit": ["fit"],
    "_training.result": ["FitResult"],
}


def _load(name: str) -> _typing.Any:
    if name in ("functional", "polynomial", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not _typing.TYPE_CHECKING:  # hidden, so that type checkers still catch a misspelt name
    __getattr__ = _load
