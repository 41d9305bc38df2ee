"""Fits a model to a spectrum by Adam."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .. import _checks
from .._devices import ignoring_default_device
from .._loss import nodes
from .._loss.cauchy_noise import CauchyNoiseLoss, prepare_eigenvalues
from .._loss.observation import observe
from .._models import matrices
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.compound_wishart import CompoundWishart, ScaledCompoundWishart
from .._models.dilation import Dilation
from .._models.scaled import Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from .._results import report_doubts
from . import descent, search, uncertainty, verdict
from . import recipe as recipes
from .board import Board
from .history import History, Trainer, measure, no_rows
from .optimizer import ProjectedAdam
from .recipe import Recipe
from .result import FitResult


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

    By default it descends `SpectrumLoss`, from any start and in any units. With `lr`, `gamma`,
    `l1`, `batch_size` or `preset`, it is the paper's algorithm on `CauchyNoiseLoss`, and what is
    left out follows the data's scale. A model that was built without parameters starts from the
    data. If the result cannot be trusted, `reliable` is false and a warning says why.
    For a rank or a noise level alone, `estimate_signal` is faster and more exact.

    Args:
        model: `SignalPlusNoise`, `CompoundWishart`, or any module that is a Cauchy transform.
        eigenvalues: Those of the observed matrix: of ``Y* Y`` for signal plus noise. A model
            from ``from_matrix`` also takes the matrix itself.
        steps: By default 1,000.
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
    eigenvalues = prepare_eigenvalues(
        _spectrum_of(core, eigenvalues, train), core, check=True
    ).detach()
    if not train:
        settings = steps, lr, gamma, l1, log_dir, batch_size, preset, callback, simulations
        if any(setting is not None for setting in settings):
            raise ValueError("the settings of a fit, such as steps, cannot go with train=False")
        return _judged(model, eigenvalues)
    if isinstance(core, SpectralModel):
        core._adapt_(eigenvalues, paper=preset is not None)
    steps = None if steps is None else _checks.count("steps", steps)
    if simulations is not None:
        _checks.count("simulations", simulations, minimum=3)
        uncertainty.require_support(core, eigenvalues)
    plain = all(setting is None for setting in (gamma, l1, batch_size, preset))
    if lr is not None:
        _checks.positive("lr", lr)
        plain = plain and isinstance(core, Scaled)  # else the rate is in the data's units
    trainer: Trainer
    if plain and model is core and descent.suits(core, eigenvalues):
        assert isinstance(core, SignalPlusNoise | CompoundWishart)
        trainer = descent.Descent(core, eigenvalues, steps or descent.STEPS, lr)
    elif plain and isinstance(core, SpectralModel) and core._kind == "polynomial":
        trainer = _on_nodes(model, eigenvalues, steps)
    else:
        if gamma is not None:
            _checks.positive("gamma", gamma)
        defaults = (
            recipes.paper(core, eigenvalues) if preset else recipes.scaled(core, eigenvalues, gamma)
        )
        recipe = _override(defaults, steps, batch_size, gamma, l1)
        trainer = _sampled(model, eigenvalues, recipe, lr, generator)

    history = History(trainer)
    with contextlib.ExitStack() as stack:
        board = None
        if log_dir is not None:
            board = stack.enter_context(Board(log_dir, core, eigenvalues, trainer.recipe))
        with torch.enable_grad(), _without_waiting(core, eigenvalues.device):
            step, interrupted = _run(trainer, history, board, progress, callback)
        if board:
            board.finish(step)
    result = _result(model, history.columns(), eigenvalues, trainer.recipe, step, interrupted)
    if simulations is None or interrupted:
        return result

    def refit(twin: nn.Module, data: Tensor) -> None:
        with warnings.catch_warnings(action="ignore"):
            options = {"batch_size": batch_size, "preset": preset, "generator": generator}
            fit(twin, data, steps, lr, gamma, l1, progress=progress, **options)  # type: ignore[arg-type]

    with torch.enable_grad():
        found = uncertainty.simulate(core, eigenvalues, refit, simulations, generator, complex)
    return replace(result, uncertainty=found)


def _spectrum_of(model: nn.Module, data: Any, train: bool) -> Any:
    """A model from `from_matrix` knows its matrix, and its sample covariance's eigenvalues.

    So does any of ours that is only judged. In training, a plain one takes rows for spectra.
    """
    if not (isinstance(model, SpectralModel) and (isinstance(model, Scaled) or not train)):
        return data
    shape, batch = tuple(getattr(data, "shape", ())), model._batch_shape()
    if len(shape) >= len(batch) + 2:
        with contextlib.suppress(ValueError):  # then it is a batch of spectra
            found = model._eigenvalues(matrices.as_matrix("eigenvalues", data).detach())
            return found.to(model._like())
    if isinstance(model, ScaledCompoundWishart) and shape[-1:] == (model.p,):
        values = _checks.spectrum("eigenvalues", data).sort(descending=True).values
        return nn.functional.pad(values, (0, model.d - model.p)).to(model._like().device)
    return data


def _sampled(
    model: nn.Module, eigenvalues: Tensor, recipe: Recipe, lr: float | None, generator: Any
) -> Trainer:
    """The paper's Algorithm 1."""
    core, model = unwrap(model), without_data_parallel(model)
    gamma, l1 = (
        v.to(eigenvalues) if isinstance(v, Tensor) else v for v in (recipe.gamma, recipe.l1)
    )
    criterion = CauchyNoiseLoss(
        gamma, l1, "sample", recipe.batch_size, generator=generator, reduction="none"
    )
    criterion._inspected = True  # the verdict at the end knows more
    seen, data = (
        (Dilation(model), eigenvalues.clamp_min(0).sqrt()) if recipe.roots else (model, eigenvalues)
    )
    if isinstance(core, SpectralModel):  # each model of a batch draws its own noise
        data = data.expand(*torch.broadcast_shapes(data.shape[:-1], core._batch_shape()), -1)
    return ProjectedAdam(core, lambda: criterion(seen, data), recipe, lr)


def _on_nodes(model: nn.Module, eigenvalues: Tensor, steps: int | None) -> Trainer:
    """`SpectrumLoss` through autograd."""
    core, model = unwrap(model), without_data_parallel(model)
    at, mass, *_ = observe(core, eigenvalues.sort(descending=True).values, "auto", fitting=True)
    recipe = recipes.on_nodes(core, at.gamma[..., 0], steps)

    def loss() -> Tensor:
        return nodes.divergence(mass, at.mass(model(at.z)))

    # A draw of the model itself is a few over d squared away, so within 1 / d it is near.
    search.rescale_(core, loss, 1 / eigenvalues.shape[-1], recipe.steps)
    return ProjectedAdam(core, loss, recipe, None)


@contextlib.contextmanager
def _without_waiting(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Off the CPU a step's checks would wait for the device. A failure then shows at the end."""
    if device.type == "cpu" or not isinstance(model, SpectralModel):
        yield
        return
    check, model.check = model.check, False
    try:
        yield
    finally:
        model.check = check


def _run(
    trainer: Trainer,
    history: History,
    board: Board | None,
    progress: bool | None,
    callback: Callable[[int], object] | None,
) -> tuple[int, bool]:
    """The steps taken, and whether Ctrl-C ended them."""
    step, hidden = 0, None if progress is None else not progress
    try:
        with tqdm(total=trainer.recipe.steps, desc="fit", disable=hidden, leave=False) as bar:
            while step < trainer.recipe.steps:
                trace = trainer.step(step)
                step += 1
                if not history.add(trace, step):
                    continue
                if board and board.is_due(step):
                    trainer.publish()
                    board.log(step, history.latest())
                if bar.update(step - bar.n):
                    bar.set_postfix(loss=float(history.latest()["loss"].mean()), refresh=False)
                if callback:
                    trainer.publish()
                    callback(step)
    except KeyboardInterrupt:
        return step, True
    finally:
        trainer.publish()
    return step, False


def _override(recipe: Recipe, steps: Any, batch_size: Any, gamma: Any, l1: Any) -> Recipe:
    return replace(
        recipe,
        steps=steps or recipe.steps,
        batch_size=(
            recipe.batch_size if batch_size is None else _checks.count("batch_size", batch_size)
        ),
        gamma=_plain(recipe.gamma if gamma is None else gamma),
        l1=_plain(recipe.l1 if l1 is None else l1),
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) and value.dim() == 0 else value


@torch.no_grad()
def _judged(model: nn.Module, eigenvalues: Tensor) -> FitResult:
    core = unwrap(model)
    at = observe(core, eigenvalues.sort(descending=True).values, "auto", fitting=True).nodes
    recipe = recipes.on_nodes(core, at.gamma[..., 0], None)
    return _result(model, no_rows(), eigenvalues, recipe, 0, False)


def _result(
    model: nn.Module,
    columns: dict[str, Tensor],
    eigenvalues: Tensor,
    recipe: Recipe,
    steps: int,
    interrupted: bool,
) -> FitResult:
    core, losses, state = unwrap(model), columns["loss"], {}
    if not torch.isfinite(losses).all():  # without checks, a failed solve is NaN
        status = getattr(core, "status", None)
        raise FloatingPointError(f"the loss was not finite during the fit; last solve: {status}")
    if isinstance(core, SignalPlusNoise | CompoundWishart):
        theta, *noise = (value.detach() for value in core._values().values())
        state = measure(core, recipe, theta, noise[0] if noise else None, None)
    sigma = _plain(state.get("sigma"))
    doubts = verdict.doubts(core, eigenvalues, state.get("rank"), interrupted)
    messages = report_doubts("fit", doubts.ravel().tolist(), doubts.shape, quiet=interrupted)
    trusted = torch.tensor([doubt is None for doubt in doubts.flat]).reshape(doubts.shape)
    return FitResult(
        model=model,
        loss=_plain(losses[-max(1, len(losses) // 20) :].mean(0)) if len(losses) else None,
        sigma=sigma,
        noise_std=None if sigma is None else sigma / math.sqrt(eigenvalues.shape[-1]),
        rank=_plain(state.get("rank")),
        steps=steps,
        interrupted=interrupted,
        history=columns,
        eigenvalues=eigenvalues,
        gamma=_plain(recipe.gamma),
        axis="singular values" if recipe.roots else "eigenvalues",
        l1=_plain(recipe.l1),
        reliable=trusted.to(eigenvalues.device) if trusted.dim() else bool(trusted),
        warnings=messages,
    )
