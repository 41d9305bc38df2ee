"""A coarse search over the parameters' sizes, for a model whose start cannot be read off the data.

The loss has local minima, such as one with the signal switched off and louder noise in its place.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._errors import ConvergenceError, SingularError

_REACH, _PER_PARAMETER, _ROUNDS = math.log(5), 24, 8
_GAIN = 0.8  # a smaller gain is no reason to leave the caller's start


@torch.no_grad()
def rescale_(model: nn.Module, loss: Callable[[], Tensor], enough: float, most: int) -> None:
    """Multiplies each parameter by a factor of its own, until the mean loss is under `enough`.

    A round tries at most `most` sets of factors.
    """
    parameters = [p for p in model.parameters() if p.requires_grad and p.any()]
    starts = [p.clone() for p in parameters]

    def move(logs: Tensor) -> None:
        for parameter, start, log in zip(parameters, starts, logs.tolist(), strict=True):
            parameter.copy_(start * math.exp(log))

    def attempt(logs: Tensor) -> float:
        move(logs)
        try:
            return float(loss().mean().nan_to_num(math.inf))
        except (ConvergenceError, SingularError):
            return math.inf

    if not parameters:
        return
    best, reach = torch.zeros(len(parameters)), _REACH
    engine = torch.quasirandom.SobolEngine(len(parameters), scramble=True, seed=0)
    try:
        least = attempt(best)
        for _ in range(_ROUNDS):
            if least < enough or reach < _REACH / 4:
                break
            trials = best + reach * (2 * engine.draw(min(_PER_PARAMETER * len(best), most)) - 1)
            found, place = min((attempt(logs), i) for i, logs in enumerate(trials))
            if found < _GAIN * least:
                best, least = trials[place], found
            else:
                reach /= 2
    finally:
        move(best)
