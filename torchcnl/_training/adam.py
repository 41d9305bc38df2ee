"""The paper's Algorithm 1: projected Adam on the Cauchy noise loss."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .. import _checks
from .._loss.cauchy_noise import CauchyNoiseLoss, prepare_eigenvalues
from .._models.base import SpectralModel, unwrap
from .._models.dilation import Dilation
from .._results import Plots, brief
from . import recipe as recipes
from .board import Board
from .history import History, measure
from .optimizer import ProjectedAdam
from .recipe import Recipe

_HISTORY_ROWS = 2000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(Plots):
    """The outcome of `fit`. Numbers become tensors for a batch of models.

    Attributes:
        model: The module that was passed in, trained in place.
        loss: The loss, L1 term included, averaged over the last twentieth of the steps.
        sigma: The noise scale of a signal-plus-noise model, else None.
        noise_std: ``sigma / sqrt(d)``, the noise of one entry.
        rank: How many of ``a`` or ``b`` are clearly not zero; None for another model.
        steps: How many steps were taken.
        interrupted: Whether Ctrl-C ended the fit early.
        history: ``"step"``, ``"loss"`` and, where the model has them, ``"sigma"``, ``"rank"`` and
            ``"iterations"``. Each is a tensor with a row for each step, thinned past 2,000.
        eigenvalues: The data.
        gamma: The smoothing scale that was used.
        axis: What it smoothed: ``"eigenvalues"`` or ``"singular values"``.
        l1: The L1 weight that was used.
    """

    model: nn.Module
    loss: Any
    sigma: Any
    noise_std: Any
    rank: Any
    steps: int
    interrupted: bool
    history: dict[str, Tensor]
    eigenvalues: Tensor
    gamma: Any
    axis: str
    l1: Any

    def __repr__(self) -> str:
        names = ("loss", "sigma", "rank", "steps", "interrupted")
        shown = (f"{n}={brief(v)}" for n in names if (v := getattr(self, n)) is not None)
        return f"FitResult({', '.join(shown)})"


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
) -> FitResult:
    """Train `model` in place on one observed spectrum ``(..., d)``. Ctrl-C keeps the fit so far.

    What is left out follows the data's scale. A model that was built without parameters starts
    from the data. For a rank or a noise level alone, `estimate_signal` is faster and more exact.

    Args:
        model: `SignalPlusNoise`, `CompoundWishart`, or any module that is a Cauchy transform.
        eigenvalues: Those of the observed matrix: of ``Y* Y`` for signal plus noise.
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
    eigenvalues = prepare_eigenvalues(eigenvalues, core, check=True).detach()
    if isinstance(core, SpectralModel):
        core._adapt_(eigenvalues, paper=preset is not None)
    if gamma is not None:
        _checks.positive("gamma", gamma)
    defaults = (
        recipes.paper(core, eigenvalues) if preset else recipes.scaled(core, eigenvalues, gamma)
    )
    recipe = _override(defaults, steps, batch_size, lr, gamma, l1)
    criterion = CauchyNoiseLoss(
        recipe.gamma, recipe.l1, "sample", recipe.batch_size, generator=generator, reduction="none"
    )
    optimizer, history = ProjectedAdam(core, recipe, lr), History(core, recipe)
    every, step, interrupted = math.ceil(recipe.steps / _HISTORY_ROWS), 0, False
    seen, data = (
        (Dilation(model), eigenvalues.clamp_min(0).sqrt()) if recipe.roots else (model, eigenvalues)
    )
    if isinstance(core, SpectralModel):  # each model of a batch draws its own noise
        data = data.expand(*torch.broadcast_shapes(data.shape[:-1], core._batch_shape()), -1)

    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        board = None
        if log_dir is not None:
            board = stack.enter_context(Board(log_dir, core, eigenvalues, recipe))
        hidden = None if progress is None else not progress
        bar = stack.enter_context(tqdm(total=recipe.steps, desc="fit", disable=hidden, leave=False))
        try:
            while step < recipe.steps:
                loss = criterion(seen, data)
                optimizer.step(loss.sum() if loss.dim() else loss, step)
                step += 1
                history.add(loss)
                if step % every == 0 or step == recipe.steps:
                    row = history.close_row(step)
                    if board:
                        board.log(step, row)
                    if bar.update(step - bar.n):
                        bar.set_postfix(loss=float(row["loss"].mean()), refresh=False)
                    if callback:
                        callback(step)
        except KeyboardInterrupt:
            interrupted = True
            optimizer.publish()
        if board:
            board.finish(step)
    return _result(model, history, eigenvalues, recipe, step, interrupted)


def _override(recipe: Recipe, steps: Any, batch_size: Any, lr: Any, gamma: Any, l1: Any) -> Recipe:
    if lr is not None:
        _checks.positive("lr", lr)
    return replace(
        recipe,
        steps=recipe.steps if steps is None else _checks.count("steps", steps),
        batch_size=(
            recipe.batch_size if batch_size is None else _checks.count("batch_size", batch_size)
        ),
        gamma=_plain(recipe.gamma if gamma is None else gamma),
        l1=_plain(recipe.l1 if l1 is None else l1),
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) and value.dim() == 0 else value


def _result(
    model: nn.Module,
    history: History,
    eigenvalues: Tensor,
    recipe: Recipe,
    steps: int,
    interrupted: bool,
) -> FitResult:
    core, columns = unwrap(model), history.columns()
    state, losses = measure(core, recipe), columns["loss"]
    if not torch.isfinite(losses).all():  # a model with check=False reports failures as NaN
        status = getattr(core, "status", None)
        raise FloatingPointError(f"the loss was not finite during the fit; last solve: {status}")
    sigma = _plain(state.get("sigma"))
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
        gamma=recipe.gamma,
        axis="singular values" if recipe.roots else "eigenvalues",
        l1=recipe.l1,
    )
