"""Watches the spectra of a network's weights."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._devices import ignoring_default_device
from .._estimators.signal.result import SignalEstimate
from .._models.base import unwrap
from .._report.plots import signal_density
from .._training.board import open_writer
from .._training.density import new_figure
from . import selection
from .activations import Tap
from .layer import Layer, examine
from .selection import Patterns

_SCALARS = (
    "rank",
    "noise_std",
    "reliable",
    "noise_floor",
    "signal_share",
    "stable_rank",
    "effective_rank",
    "alpha",
    "under_noise",
)


class SpectrumMonitor:
    """Logs each weight matrix's row of `inspect_weights` to TensorBoard.

    A random initialisation is pure noise, so the rank counts what training has added. A tag is
    ``FIGURE/NAME``, as in ``rank/0.weight``. ``singular_values/NAME`` is a histogram,
    ``density/NAME`` a picture, and ``flag/NAME`` the reason for a flag, whenever it changes.
    Under ``torch.distributed`` only rank 0 works and writes. A fault in `step` is a warning.

    Args:
        model: The network. It is only read, and no random state is touched.
        log_dir: A folder, or a ``SummaryWriter`` to share.
        every: Log on the first call of `step`, and then on every this many.
        include: Patterns of the parameters to watch, as in `inspect_weights`.
        exclude: Patterns of those to leave out.
        activations: Patterns of modules whose last output is watched too, as ``NAME.output``
            with each feature's mean removed. True stands for every module without children.
        images_every: Drawing is slow, so it is done on every this many logs; 0 for never.

    Example:
        >>> import tempfile
        >>> _ = torch.manual_seed(0)
        >>> with SpectrumMonitor(nn.Linear(64, 32), tempfile.mkdtemp()) as monitor:
        ...     monitor.step()["weight"].rank
        0
    """

    def __init__(
        self,
        model: nn.Module,
        log_dir: Any,
        *,
        every: int = 100,
        include: Patterns = None,
        exclude: Patterns = None,
        activations: Patterns | bool = None,
        images_every: int = 5,
    ) -> None:
        self._model, self._every, self._calls = unwrap(model), _checks.count("every", every), 0
        self._images_every = _checks.count("images_every", images_every, minimum=0)
        self._filters = (
            selection.patterns("include", include),
            selection.patterns("exclude", exclude),
        )
        if not any(map(nn.parameter.is_lazy, self._model.parameters())):
            self._weights()  # a filter that matches nothing is a mistake in the call
        self._modules = _watched(self._model, activations)
        is_folder = isinstance(log_dir, str | os.PathLike)
        if not (is_folder or hasattr(log_dir, "add_scalar") or _is_other_rank()):
            raise TypeError(f"log_dir must be a folder or a SummaryWriter, got {log_dir!r}")
        self._owns_writer = is_folder and not _is_other_rank()
        self._writer = open_writer(log_dir) if self._owns_writer else log_dir
        self._silent = _is_other_rank()
        self._taps: dict[str, tuple[Tap, Any]] = {}
        self._flags: dict[str, str | None] = {}
        self._listen()

    @ignoring_default_device
    def step(self, step: int | None = None) -> dict[str, SignalEstimate]:
        """Call once a step; returns what was logged. By default `step` counts the calls."""
        step = self._calls if step is None else step
        (logs, late), self._calls = divmod(self._calls, self._every), self._calls + 1
        found: dict[str, SignalEstimate] = {}
        if not (late or self._silent or _is_other_rank()):
            with _contained("the network", step):
                self._log_all(found, step, self._images_every and not logs % self._images_every)
        self._listen()
        return found

    def _log_all(self, found: dict[str, SignalEstimate], step: int, draw: object) -> None:
        outputs = {
            f"{name}.output".lstrip("."): tap.matrix
            for name, (tap, _) in self._taps.items()
            if tap.matrix is not None and selection.is_matrix(tap.matrix.shape)
        }
        for name, matrix in (self._weights() | outputs).items():
            with _contained(name, step):
                layer, estimate = examine(name, matrix, center=name in outputs)
                if estimate is None:
                    _warn(f"{name} {layer.reason} at step {step}")
                else:
                    found[name] = estimate
                self._log(layer, estimate, step, bool(draw))
        self._writer.flush()

    def _log(self, layer: Layer, estimate: SignalEstimate | None, step: int, draw: bool) -> None:
        writer, name = self._writer, layer.name
        for figure in _SCALARS if estimate else ():
            if (value := getattr(layer, figure)) is not None:
                writer.add_scalar(f"{figure}/{name}", float(value), step)
        if layer.reason != self._flags.get(name) and hasattr(writer, "add_text"):
            writer.add_text(f"flag/{name}", layer.reason or "reliable again", step)
        self._flags[name] = layer.reason
        if estimate and hasattr(writer, "add_histogram"):
            writer.add_histogram(f"singular_values/{name}", layer.singular_values, step, "sqrt")
        if estimate and draw and hasattr(writer, "add_figure"):
            try:
                picture, axes = new_figure(1)
            except ImportError:  # the pictures alone need matplotlib
                return
            signal_density(axes, estimate, 0)
            axes.set_title(f"{name}: {f'rank {layer.rank}' if layer.reliable else 'not reliable'}")
            writer.add_figure(f"density/{name}", picture, step)

    def _weights(self) -> dict[str, Tensor]:
        weights = selection.weights_of(self._model)
        shapes = {name: weight.shape for name, weight in weights.items()}
        return {name: weights[name] for name in selection.choose(shapes, *self._filters)}

    def _listen(self) -> None:
        """Hooks are in place only for the forward pass before a log."""
        while self._taps:
            self._taps.popitem()[1][1].remove()
        if not (self._silent or self._calls % self._every):
            for name, module in self._modules.items():
                self._taps[name] = (tap := Tap()), module.register_forward_hook(tap)

    def close(self) -> None:
        """Remove the hooks, and close the writer unless it was passed in."""
        self._modules = {}
        self._listen()
        if self._owns_writer:
            with _contained("the log", self._calls):
                self._writer.close()

    def __enter__(self) -> SpectrumMonitor:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _watched(model: nn.Module, activations: Patterns | bool) -> dict[str, nn.Module]:
    modules = dict(model.named_modules())
    if isinstance(activations, bool):
        return {name: m for name, m in modules.items() if activations and not any(m.children())}
    chosen: dict[str, nn.Module] = {}
    for pattern in selection.patterns("activations", activations) or ():
        # A module's own name does not stand for its children too.
        names = (
            [pattern]
            if pattern in modules
            else [n for n in modules if selection.matches(n, pattern)]
        )
        if not names:
            raise ValueError(f"activations: no module's name matches {pattern!r}")
        chosen |= {name: modules[name] for name in names}
    return chosen


def _is_other_rank() -> bool:
    world = torch.distributed
    return world.is_available() and world.is_initialized() and world.get_rank() != 0


def _warn(message: str) -> None:
    with contextlib.suppress(UserWarning):  # where warnings are errors
        warnings.warn(message, stacklevel=5)


@contextlib.contextmanager
def _contained(name: str, step: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _warn(f"SpectrumMonitor could not log {name} at step {step}: {error!r}")
