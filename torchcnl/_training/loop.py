"""Runs a trainer's steps, with a progress bar, TensorBoard, a callback and Ctrl-C."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._models.base import SpectralModel
from .board import Board
from .history import History, Trainer


class Run(NamedTuple):
    history: dict[str, Tensor]
    steps: int
    interrupted: bool


def run(
    trainer: Trainer,
    model: nn.Module,
    eigenvalues: Tensor,
    log_dir: str | os.PathLike[str] | None,
    progress: bool | None,
    callback: Callable[[int], object] | None,
) -> Run:
    history = History(trainer)
    board = None if log_dir is None else Board(log_dir, model, eigenvalues, trainer.recipe)
    with board or contextlib.nullcontext():
        with torch.enable_grad(), contextlib.ExitStack() as afterwards:
            # Off the CPU a step's checks would wait for the device. A failure shows at the end.
            if isinstance(model, SpectralModel) and not eigenvalues.is_cpu:
                afterwards.callback(setattr, model, "check", model.check)
                model.check = False
            steps, interrupted = _take_steps(trainer, history, board, progress, callback)
        if board:
            board.finish(steps)
    return Run(history.columns(), steps, interrupted)


def _take_steps(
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
                if board and not step:  # a step's loss is the one that it starts from
                    first = trainer.measure(tuple(part[None] for part in trace))
                    board.scalars(0, {"loss": first["loss"]})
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
