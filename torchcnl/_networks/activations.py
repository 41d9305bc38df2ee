"""Keeps what modules put out, as matrices with one column for each feature."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._models.base import unwrap

_ROWS = 8192  # several for each feature of most layers, and little memory
_FEATURES_LAST = (
    nn.Linear,
    nn.Bilinear,
    nn.LayerNorm,
    nn.RMSNorm,
    nn.Embedding,
    nn.RNNBase,
    nn.MultiheadAttention,
)
_CHANNELS_FIRST = nn.modules.batchnorm._NormBase, nn.GroupNorm


class _Hook:
    """A copy or a pickle of the network gets one that does nothing."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()

    def __call__(self, *_: Any) -> None:
        pass


class Axis(_Hook):
    """Where the last layer that mixes features had them, and how many they were."""

    place, size = -1, 0

    def __call__(self, module: nn.Module, _: Any, output: Any) -> None:
        if (output := _first(output)) is None:
            return
        if isinstance(module, nn.modules.conv._ConvNd):
            self.place = output.dim() - len(module.kernel_size) - 1
        else:
            self.place = (
                1 if isinstance(module, _CHANNELS_FIRST) or _is_turned(module, output) else -1
            )
        self.size = output.shape[self.place]

    def of(self, output: Tensor) -> int:
        """The features' axis in this output: the same one if its size fits, or else another of that
        size."""
        if output.dim() == 2:
            return 0 if self.place == 0 and len(output) == self.size else -1
        if output.shape[self.place] == self.size:
            return self.place
        moved = [dim for dim in range(1, output.dim()) if output.shape[dim] == self.size]
        if len(moved) == 1:
            return moved[0]
        return self.place if self.size else 1 if output.dim() > 3 else -1


def _is_turned(module: nn.Module, output: Tensor) -> bool:
    """Whether it is a LayerNorm over the channels, as ConvNeXt's and timm's are."""
    if output.dim() < 3 or tuple(getattr(module, "normalized_shape", ())) != output.shape[1:2]:
        return False
    told = getattr(module, "data_format", None) == "channels_first"
    return told or output.shape[-1] != output.shape[1] or output.stride(1) < output.stride(-1)


class Tap(_Hook):
    def __init__(self, axis: Axis | None = None) -> None:
        self.axis, self.ran, self.sharded = axis or Axis(), False, False
        self.matrix: Tensor | None = None

    def __call__(self, module: nn.Module, _: Any, output: Any) -> None:
        self.ran = True
        if (output := _first(output)) is None:
            return
        if hasattr(output, "device_mesh"):  # slicing it would be a collective
            self.sharded = True
            return
        rows = output.detach().movedim(self.axis.of(output), -1).flatten(0, -2)
        # Keep one row from each run of rows, at an offset that moves by the golden ratio: a fixed
        # stride might see only one position of a sequence. It is a copy, as the next layer may
        # write in place.
        run = -(-len(rows) // _ROWS)
        count = torch.arange(len(rows) // run, device=rows.device)
        self.matrix = rows[count * run + count * 40503 % 65536 * run // 65536]


class _Eager(_Hook):
    """Compiled code ignores hooks that came after it, so a watched pass runs without it."""

    def __init__(self) -> None:
        self.stances: list[contextlib.ExitStack] = []

    def __call__(self, module: nn.Module, _: Any, *output: Any) -> None:
        if torch.compiler.is_compiling():
            return
        if output:
            self.stances.pop().close()
        else:
            self.stances.append(contextlib.ExitStack())
            self.stances[-1].enter_context(torch.compiler.set_stance("force_eager"))


class _Then(_Hook):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def __call__(self, *_: Any) -> None:
        self.action()


def _first(output: Any) -> Tensor | None:
    """The first matrix in tuples and dictionaries, such as a PackedSequence and a ModelOutput."""
    if isinstance(output, Mapping | tuple | list):
        parts = map(_first, output.values() if isinstance(output, Mapping) else output)
        found = [part for part in parts if part is not None]
        features = (part for part in found if part.is_floating_point() or part.is_complex())
        return next(features, found[0] if found else None)  # before a mask, or token numbers
    if not isinstance(output, Tensor) or output.is_nested or output.layout != torch.strided:
        return None
    return output if output.dim() >= 2 and output.numel() else None


class Recorder:
    """Hooks on the `watched` modules of a network, which may be wrapped."""

    def __init__(self, network: nn.Module, watched: dict[str, nn.Module]) -> None:
        if scripted := [n for n, m in watched.items() if isinstance(m, torch.jit.ScriptModule)]:
            raise ValueError(
                f"activations: {scripted[0]!r} is scripted, and takes no hooks; watch the module "
                "that it was made from, or its weights alone"
            )
        self._network, self._watched, self._axis = network, watched, Axis()
        self.taps = {name: Tap(self._axis) for name in watched}
        self._handles: list[Any] = []
        self._compiled: dict[nn.Module, Any] = {}

    def start(self, keep: bool) -> None:
        """All processes run the pass alike, but only one need `keep` it."""
        for module in self._network.modules() if self._watched else ():
            if getattr(module, "_compiled_call_impl", None):  # compile() would skip the hooks
                self._compiled[module] = vars(module).pop("_compiled_call_impl")
            if "_orig_mod" in module._modules:
                eager = _Eager()
                self._handles.append(module.register_forward_pre_hook(eager))
                self._handles.append(module.register_forward_hook(eager, always_call=True))
            elif keep and isinstance(
                module, (*_FEATURES_LAST, *_CHANNELS_FIRST, nn.modules.conv._ConvNd)
            ):
                self._handles.append(module.register_forward_hook(self._axis))
        for name, module in self._watched.items() if keep else ():
            self._handles.append(module.register_forward_hook(self.taps[name]))
        if self._compiled:  # for one pass, even if no step follows
            self._handles.append(unwrap(self._network).register_forward_hook(_Then(self._unhook)))

    def _unhook(self) -> None:
        while self._handles:
            self._handles.pop().remove()
        while self._compiled:
            module, call = self._compiled.popitem()
            module._compiled_call_impl = call

    def stop(self) -> None:
        self._unhook()
        self._axis.size = 0
        for tap in self.taps.values():
            tap.matrix, tap.ran = None, False
