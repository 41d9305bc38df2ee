"""Watches the spectra of a network's weights."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._devices import ignoring_default_device
from .._errors import warn
from .._estimators.signal.result import SignalEstimate
from .._models.base import unwrap
from .._training.board import open_writer
from . import parallel, selection, thumbnail, weights
from .activations import Recorder
from .collapse import Usage, Watch
from .layer import Layer, examine
from .selection import Patterns
from .sources import store_of
from .stored import Weight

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
# TensorBoard's Custom Scalars page: a chart for each of these, with a curve for each layer.
_PAGE = {
    "Outputs": {
        "Effective rank": r"population_effective_rank/",
        "RankMe": r"population_rankme/",
        "Share of dead units": r"dead_share/",
    },
    "Weights": {
        "Components above the noise": r"rank/(?!(.*\.)?output$)",
        "Share of signal": r"signal_share/(?!(.*\.)?output$)",
    },
}


class Figures(dict[str, SignalEstimate]):
    """Each matrix's estimate by name. `scalars` has the figures as numbers, by tag, and
    `collapsing` has a sentence for each output that is, by name."""

    def __init__(self) -> None:
        super().__init__()
        self.scalars: dict[str, float] = {}
        self.collapsing: dict[str, str] = {}


class SpectrumMonitor:
    """Logs each weight matrix's row of `inspect_weights`, to TensorBoard or for any logger.

    A random initialisation is pure noise, so the rank counts what training has added. A tag is
    ``FIGURE/NAME``, as in ``rank/0.weight``. ``singular_values/NAME`` is a histogram,
    ``density/NAME`` a picture, and ``flag/NAME`` the reason for a flag, whenever it changes.
    The few charts that matter most are together on TensorBoard's Custom Scalars page.
    Under ``torch.distributed`` the first process works and writes; if the weights are sharded, the
    others must call `step` too. A fault in `step` is a warning.

    Args:
        model: The network. It is only read, and no random state is touched.
        log_dir: A folder, or a ``SummaryWriter`` to share. Without one nothing is written, and
            ``step().scalars`` is for your own logger.
        every: Log on the first call of `step`, and then on every this many.
        include: Patterns of the parameters to watch, as in `inspect_weights`.
        exclude: Patterns of those to leave out.
        activations: Patterns of modules whose last output is watched too, as ``NAME.output``
            with each feature's mean removed. True stands for every module without children.
            These also get ``population_effective_rank`` and ``population_rankme``, as in
            `estimate_spectrum`, and ``dead_share``. A collapse is a flag, and a warning.
        images_every: Draw on every this many logs; 0 for never.
        layout: How to read weights of more than two dimensions, as in `inspect_weights`.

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
        log_dir: Any = None,
        *,
        every: int = 100,
        include: Patterns = None,
        exclude: Patterns = None,
        activations: Patterns | bool = None,
        images_every: int = 5,
        layout: weights.Layouts = None,
    ) -> None:
        self._model, self._every, self._calls = unwrap(model), _checks.count("every", every), 0
        self._images_every = _checks.count("images_every", images_every, minimum=0)
        self._gatherer = parallel.Gatherer()
        self._filters = (
            selection.patterns("include", include),
            selection.patterns("exclude", exclude),
            layout,
        )
        if not any(map(nn.parameter.is_lazy, self._model.parameters())):
            self._weights()  # a filter that matches nothing is a mistake in the call
        self._recorder: Recorder | None = Recorder(model, _watched(self._model, activations))
        is_folder = isinstance(log_dir, str | os.PathLike)
        if not (log_dir is None or is_folder or hasattr(log_dir, "add_scalar") or _is_other_rank()):
            raise TypeError(f"log_dir must be a folder or a SummaryWriter, got {log_dir!r}")
        self._owns_writer = is_folder and not _is_other_rank()
        self._writer = open_writer(log_dir) if self._owns_writer else log_dir
        self._silent = _is_other_rank()
        self._flags: dict[str, str | None] = {}
        self._watches: dict[str, Watch] = {}
        self._listen()

    @ignoring_default_device
    def step(self, step: int | None = None) -> Figures:
        """Call once a step; returns what was logged. By default `step` counts the calls."""
        step = self._calls if step is None else step
        (logs, late), self._calls = divmod(self._calls, self._every), self._calls + 1
        found = Figures()
        if not (late or self._silent or _is_other_rank()):
            with _contained("the network", step):
                self._log_all(found, step, self._images_every and not logs % self._images_every)
                if not logs:
                    self._lay_out()
                if hasattr(self._writer, "flush"):
                    self._writer.flush()
        elif not late and parallel.meshes_of(self._model.parameters(), []):
            with _contained("the network", step):
                for weight in self._weights().values():
                    with contextlib.suppress(Exception):  # the first process reports it
                        weights.values_of(weight)
        self._listen()
        return found

    def _log_all(self, found: Figures, step: int, draw: object) -> None:
        for name, weight in self._weights().items():
            for layer, estimate in weights.rows(name, weight):
                with _contained(layer.name, step):
                    self._flag(layer.name, layer.reason, layer.reason, step)
                    self._log(found, layer, estimate, step, bool(draw))
        taps = self._recorder.taps if self._recorder else {}
        if idle := [name for name, tap in taps.items() if not tap.ran]:
            _warn(
                f"SpectrumMonitor saw no activations of {_checks.some_of(idle)}: not called since "
                "the last step, or only by compiled code. Give the monitor the module that "
                "torch.compile returned"
            )
        if odd := [
            n for n, tap in taps.items() if tap.ran and tap.matrix is None and not tap.sharded
        ]:
            _warn(f"SpectrumMonitor found no matrix in the output of {_checks.some_of(odd)}")
        for name, tap in taps.items():
            name = f"{name}.output".lstrip(".")
            if tap.sharded:
                _warn(f"{name} is sharded over processes, and is not logged")
            elif tap.matrix is not None and min(tap.matrix.shape) >= 2:
                with _contained(name, step):
                    self._log_output(found, name, tap.matrix, step, bool(draw))

    def _lay_out(self) -> None:
        if hasattr(self._writer, "add_custom_scalars"):
            page = {
                group: {title: ["Multiline", [f"^{tags}"]] for title, tags in charts.items()}
                for group, charts in _PAGE.items()
                if group == "Weights" or (self._recorder and self._recorder.taps)
            }
            self._writer.add_custom_scalars(page)

    def _log_output(self, found: Figures, name: str, rows: Tensor, step: int, draw: bool) -> None:
        layer, estimate = examine(name, rows, activations=True)
        self._log(found, layer, estimate, step, draw)
        watch = self._watches.setdefault(name, Watch())
        usage = Usage({}) if estimate is None else watch.see(rows)
        self._flag(name, usage.kind or layer.reason, usage.words or layer.reason, step)
        self._write(found, name, usage.figures, step)
        if usage.words:
            found.collapsing[name] = usage.words
        if usage.is_news:
            _warn(f"at step {step}, {name} is {usage.words}")

    def _flag(self, name: str, kind: str | None, words: str | None, step: int) -> None:
        if kind != self._flags.get(name) and hasattr(self._writer, "add_text"):
            self._writer.add_text(f"flag/{name}", words or "reliable again", step)
        self._flags[name] = kind

    def _write(self, found: Figures, name: str, figures: dict[str, Any], step: int) -> None:
        for figure, value in figures.items():
            if value is not None:
                found.scalars[f"{figure}/{name}"] = float(value)
                if self._writer is not None:
                    self._writer.add_scalar(f"{figure}/{name}", float(value), step)

    def _log(
        self, found: Figures, layer: Layer, estimate: SignalEstimate | None, step: int, draw: bool
    ) -> None:
        writer, name = self._writer, layer.name
        if estimate is None:
            return _warn(f"{name} {layer.reason} at step {step}")
        found[name] = estimate
        self._write(found, name, {figure: getattr(layer, figure) for figure in _SCALARS}, step)
        if hasattr(writer, "add_histogram"):
            s = layer.singular_values
            margin = 1e-6 * s[0] or 1.0  # they may all be equal
            edges = np.linspace(s[-1] - margin, s[0] + margin, 2 + int(len(s) ** 0.5))
            writer.add_histogram(f"singular_values/{name}", s, step, edges)
        if draw and hasattr(writer, "add_image"):
            with contextlib.suppress(ImportError):  # the pictures alone need Pillow
                title = f"rank {layer.rank}" if layer.reliable else "not reliable"
                thumbnail.write(writer, f"density/{name}", thumbnail.draw(estimate, title), step)

    def _weights(self) -> dict[str, Weight]:
        store = store_of(self._model)
        gathered = store._replace(load=lambda name: self._gatherer(store.load(name)))
        return weights.choose(gathered, *self._filters)

    def _listen(self) -> None:
        """Hooks are in place only for the forward pass before a log."""
        if self._recorder:
            self._recorder.stop()
            if not self._calls % self._every:
                self._recorder.start(keep=not self._silent)

    def close(self) -> None:
        """Remove the hooks, and close the writer unless it was passed in."""
        if self._recorder:
            self._recorder.stop()
        self._recorder = None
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
        warn(message)


@contextlib.contextmanager
def _contained(name: str, step: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _warn(f"SpectrumMonitor could not log {name} at step {step}: {error!r}")
