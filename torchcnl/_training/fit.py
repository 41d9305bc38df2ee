"""`fit`: checks its arguments, picks the algorithm, runs it and judges the result."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._devices import ignoring_default_device
from .._errors import quietly
from .._loss import leverage
from .._loss.cauchy_noise import prepare_eigenvalues
from .._models import matrices
from .._models.base import SpectralModel, unwrap
from .._models.compound_wishart import ScaledCompoundWishart
from .._models.scaled import Scaled
from . import loop, paper, spectrum_loss, uncertainty
from .board import log_verdict
from .history import blank
from .result import FitResult, assemble


@ignoring_default_device
def fit(
    model: nn.Module,
    eigenvalues: Any,
    steps: int | None = None,
    lr: float | None = None,
    gamma: float | Tensor | None = None,
    l1: float | Tensor | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    *,
    batch_size: int | None = None,
    preset: str | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
    callback: Callable[[int], object] | None = None,
    simulations: int | None = None,
    complex: bool = False,
    train: bool = True,
) -> FitResult:
    """Train `model` in place on one observed spectrum ``(..., d)``. Ctrl-C keeps the fit so far.

    By default this is Adam on `SpectrumLoss`, from any start and in any units. With `gamma`, `l1`,
    `batch_size` or `preset`, or with `lr` for a model that is not from ``from_matrix``, it is the
    paper's algorithm on `CauchyNoiseLoss`; settings that are left out then follow the data's scale.
    A model that was built without parameters starts from the data. If the result cannot be trusted,
    `reliable` is false and a warning says why.
    For a rank or a noise level alone, `estimate_signal` is faster and more exact.

    Args:
        model: `SignalPlusNoise`, `CompoundWishart`, or any module that is a Cauchy transform.
        eigenvalues: Those of the observed matrix: of ``Y* Y`` for signal plus noise. A model
            from ``from_matrix`` also takes the matrix itself.
        steps: By default 1,000, or 400 for a polynomial model.
        lr: Adam's first rate, in the parameters' units. It decays to zero along a cosine.
        gamma: In the eigenvalues' units; by default a tenth of the width of their bulk. For signal
            plus noise, the default instead smooths the singular values, by about sigma / 4.
        l1: By default a small weight for signal plus noise, and none for other models.
        log_dir: A folder for TensorBoard.
        batch_size: Noisy eigenvalues a step; by default 256.
        preset: ``"paper"`` takes the paper's settings as defaults: ``400 d`` one-point steps at a
            constant rate of 1e-4, ``gamma=0.1``, and its L1 weight, bound and starting sigma.
        generator: The source of the noise; by default torch's global one.
        progress: Show a progress bar; by default, if standard error is a terminal.
        callback: Called with the step's number after each row of the history.
        simulations: How many spectra to draw from the fitted model and refit, for the result's
            `uncertainty`. 50 give standard errors to a tenth.
        complex: Whether those draws have complex noise, as the data must then have had.
        train: If false, no step is taken, and the result judges and plots the model as it stands:
            a verdict for a model from your own loop. Any model of this package then takes a matrix.

    Example:
        >>> from torchcnl import SignalPlusNoise
        >>> _ = torch.manual_seed(0)
        >>> data = SignalPlusNoise(100, 50, a=[1.0] * 10 + [0.0] * 40, sigma=0.1).sample()
        >>> result = fit(SignalPlusNoise.from_eigenvalues(data, 100), data)
        >>> result.rank, round(result.sigma, 2)
        (10, 0.1)
    """
    if preset is not None:
        _checks.choice("preset", preset, ("paper",))
    core = unwrap(model)
    eigenvalues, rows = _spectrum_of(core, eigenvalues, train)
    eigenvalues = prepare_eigenvalues(eigenvalues, core, check=True).detach()
    if not train:
        settings = steps, lr, gamma, l1, log_dir, batch_size, preset, callback, simulations
        if any(setting is not None for setting in settings):
            raise ValueError("the settings of a fit, such as steps, cannot go with train=False")
        recipe = spectrum_loss.untrained(model, eigenvalues)
        return assemble(model, eigenvalues, recipe, loop.Run(blank([]), 0, False), rows)
    if not any(parameter.requires_grad for parameter in core.parameters()):
        raise ValueError("model has no parameter that requires a gradient")
    if isinstance(core, SpectralModel):
        core._adapt_(eigenvalues, paper=preset is not None)
    steps = None if steps is None else _checks.count("steps", steps)
    if simulations is not None:
        _checks.count("simulations", simulations, minimum=3)
        uncertainty.require_support(core, eigenvalues)
    if lr is not None:
        _checks.positive("lr", lr)

    of_the_paper = gamma, l1, batch_size, preset
    is_default = all(setting is None for setting in of_the_paper)
    if is_default and spectrum_loss.suits(model, eigenvalues, lr):
        trainer = spectrum_loss.trainer(model, eigenvalues, steps, lr, rows)
    else:
        trainer = paper.trainer(model, eigenvalues, steps, lr, *of_the_paper, generator)
    run = loop.run(trainer, core, eigenvalues, log_dir, progress, callback)
    result = assemble(model, eigenvalues, trainer.recipe, run, rows)
    if log_dir is not None:
        log_verdict(log_dir, result.reliable, result.warnings, run.steps)
    if simulations is None or run.interrupted:
        return result

    def refit(twin: nn.Module, data: Tensor) -> None:
        with quietly():
            options = {"batch_size": batch_size, "preset": preset, "generator": generator}
            fit(twin, data, steps, lr, gamma, l1, progress=progress, **options)  # type: ignore[arg-type]

    with torch.enable_grad():
        found = uncertainty.simulate(core, eigenvalues, refit, simulations, generator, complex)
    return replace(result, uncertainty=found)


def _spectrum_of(model: nn.Module, data: Any, train: bool) -> tuple[Any, Tensor | None]:
    """The `d` eigenvalues that `data` stands for and, for a covariance, any rows behind them.

    `data` may be the matrix itself if the model is from `from_matrix`, or is only judged. In
    training, any other model reads a matrix as a batch of spectra.
    """
    if not (isinstance(model, SpectralModel) and (isinstance(model, Scaled) or not train)):
        return data, None
    shape, batch = tuple(getattr(data, "shape", ())), model._batch_shape()
    if len(shape) >= len(batch) + 2:
        matrix, like = matrices.as_matrix("eigenvalues", data).detach(), model._like()
        try:
            return model._eigenvalues(matrix).to(like), leverage.rows_of(model, matrix, like.device)
        except ValueError as error:
            if not _are_spectra(model, matrix.real):
                raise ValueError(f"{error}. If its rows are spectra, sort each") from None
    if isinstance(model, ScaledCompoundWishart) and shape[-1:] == (model.p,):
        values = _checks.spectrum("eigenvalues", data).sort(descending=True).values
        return nn.functional.pad(values, (0, model.d - model.p)).to(model._like().device), None
    return data, None


def _are_spectra(model: SpectralModel, rows: Tensor) -> bool:
    """Rather than a matrix of another size: they are in order, or else have the model's trace."""
    if ((steps := rows.diff(dim=-1)) >= 0).all(-1).logical_or((steps <= 0).all(-1)).all():
        return True
    if isinstance(model, ScaledCompoundWishart) and rows.shape[-1] == model.p:
        return False  # positive features often have a mean like their variance
    trace = float(model.sample(torch.Generator().manual_seed(0)).sum(-1).mean())
    is_possible = rows.min() >= -1e-4 * rows.max() and rows.frac().any()  # and not counts
    return bool(is_possible and trace / 4 < rows.sum(-1).mean() < 4 * trace)
