"""What `fit` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._models.base import unwrap
from .._plots.results import Plots
from .._results import brief, report_doubts
from . import verdict
from .history import measure
from .loop import Run
from .recipe import Recipe


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(Plots):
    """The outcome of `fit`. Numbers become tensors for a batch of models.

    Attributes:
        model: The module that was passed in, trained in place.
        loss: The loss, L1 term included, averaged over the last twentieth of the steps; None
            if there were none.
        sigma: The noise scale of a signal-plus-noise model, else None.
        noise_std: ``sigma / sqrt(d)``, the noise of one entry.
        rank: How many of ``a`` or ``b`` are clearly not zero; None for another model.
        steps: How many steps were taken.
        interrupted: Whether Ctrl-C ended the fit early.
        history: ``"step"``, ``"loss"`` and, where the model has them, ``"sigma"``, ``"rank"`` and
            ``"iterations"``. Each is a tensor with a row for each step, thinned past 2,000.
        eigenvalues: The data.
        gamma: The smoothing scale that was used.
        axis: What it smoothed: ``"eigenvalues"`` or ``"singular values"``. The argument `gamma` of
            `fit` always smooths eigenvalues.
        l1: The L1 weight that was used.
        reliable: False if the fit cannot be trusted; `warnings` says why.
        warnings: One message for each spectrum whose fit is not reliable.
        uncertainty: With ``simulations=``: `standard_errors` and 90% `intervals` by parameter, the
            `p_value` of the fit, and the groups of parameters that are `confounded`.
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
    reliable: Any = True
    warnings: tuple[str, ...] = ()
    uncertainty: Any = None

    _picture = "fit"

    def __repr__(self) -> str:
        names = ("loss", "sigma", "rank", "steps", "interrupted", "reliable")
        shown = (f"{n}={brief(v)}" for n in names if (v := getattr(self, n)) is not None)
        return f"FitResult({', '.join(shown)})"


def assemble(
    model: nn.Module, eigenvalues: Tensor, recipe: Recipe, run: Run, rows: Tensor | None
) -> FitResult:
    """Judges the fit, and warns if it is not reliable."""
    core, losses = unwrap(model), run.history["loss"]
    if not torch.isfinite(losses).all():  # without checks, a failed solve is NaN
        status = getattr(core, "status", None)
        raise FloatingPointError(f"the loss was not finite during the fit; last solve: {status}")
    state = measure(core, recipe)
    sigma = _plain(state.get("sigma"))
    doubts = verdict.doubts(core, eigenvalues, rows, state.get("rank"), run.interrupted)
    messages = report_doubts("fit", doubts.ravel().tolist(), doubts.shape, quiet=run.interrupted)
    trusted = torch.tensor([doubt is None for doubt in doubts.flat]).reshape(doubts.shape)
    return FitResult(
        model=model,
        loss=_plain(losses[-max(1, len(losses) // 20) :].mean(0)) if len(losses) else None,
        sigma=sigma,
        noise_std=None if sigma is None else sigma / math.sqrt(eigenvalues.shape[-1]),
        rank=_plain(state.get("rank")),
        steps=run.steps,
        interrupted=run.interrupted,
        history=run.history,
        eigenvalues=eigenvalues,
        gamma=_plain(recipe.gamma),
        axis="singular values" if recipe.roots else "eigenvalues",
        l1=_plain(recipe.l1),
        reliable=trusted.to(eigenvalues.device) if trusted.dim() else bool(trusted),
        warnings=messages,
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) and value.dim() == 0 else value
