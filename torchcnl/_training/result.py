"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .._results import Plots, brief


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
        axis: What it smoothed: ``"eigenvalues"`` or ``"singular values"``.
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
