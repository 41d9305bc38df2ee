"""The distance as a metric that is fed batches."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._autograd.tracing import uncompiled
from .._devices import ignoring_default_device
from .._errors import warn
from . import stored, summary
from .distance import FrechetEstimate, compare
from .pair import Side
from .stream import Stream


class FrechetDistance(stored.Stateful):
    """`frechet_distance` over batches, with the methods of a torchmetrics metric.

    The reference is decomposed once, and stays through `reset`. Real rows that come after a `reset`
    replace it. Memory does not grow with the rows. Under ``torch.distributed`` every process calls
    `compute`, and gets the distance for the rows of all.

    Args:
        reference: The real data, in any form that `frechet_distance` takes, such as the path of
            a file from pytorch-fid. Or give it by ``update(..., real=True)``, which replaces this.
        feature: What `update` applies to each batch, without gradients: a function, or a module,
            which runs in ``eval()`` mode. Without it, `update` takes features.
        group: The processes whose rows are pooled; by default all. False for this one alone.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> metric = FrechetDistance()
        >>> metric.update(torch.randn(2000, 64), real=True)
        >>> metric.update(torch.randn(200, 64) + 1, real=False)
        >>> 60 < metric.compute().item() < 68  # the truth is 64
        True
        >>> metric.reset()
    """

    def __init__(
        self,
        reference: Any = None,
        *,
        feature: Callable[[Any], Any] | None = None,
        group: Any = None,
    ) -> None:
        super().__init__()
        if not (feature is None or callable(feature)):
            raise TypeError(
                f"feature must be a network or a function, got {feature!r}; "
                "torchcnl has no feature network of its own"
            )
        if callable(reference) or isinstance(reference, int):
            raise TypeError("the first argument is the real data; pass a network as feature=")
        self.feature, self._group = feature, group
        given = None if reference is None else Side.read("reference", reference).summary
        self._real = Stream(given, is_complete=True)
        self._generated = Stream()

    @uncompiled
    def update(self, features: Any, real: bool = False) -> None:
        """Add a batch ``(samples, features)``, or what `feature` makes into one."""
        if self.feature is not None:
            features = _applied(self.feature, features)
        if getattr(features, "shape", (1,))[:1] != (0,):
            stream = self._real if real else self._generated
            ignoring_default_device(stream.add)("features", features)

    def forward(self, features: Any, real: bool = False) -> None:
        """The same as `update`."""
        self.update(features, real)

    @uncompiled
    @ignoring_default_device
    def estimate(self) -> FrechetEstimate:
        """The distance from the generated rows to the real ones, with its interval."""
        group = self._processes()
        real, generated = self._real.share(group), self._generated.share(group)
        if real is None or generated is None:
            raise ValueError(
                f"there are no {'generated' if real else 'real'} samples yet; "
                f"call update(features, real={real is None}) first"
            )
        x, y = generated.summary, real.summary
        summary.require_width("the generated data", x.features, "the reference", y.features)
        generated.check("the generated data")
        real.check("the reference")
        return compare(generated, real)

    def compute(self) -> Tensor:
        """The value of `estimate`, as a scalar tensor."""
        value = self.estimate().value
        assert self._generated.shared
        return self._generated.shared.summary.mean.new_tensor(value)

    def reset(self) -> None:
        """Forget the generated rows, and keep the reference."""
        self._generated = Stream()
        self._real.is_complete = True

    def _processes(self) -> Any:
        if self._group is False or not (dist.is_available() and dist.is_initialized()):
            return None
        group = dist.group.WORLD if self._group is None else self._group
        return group if dist.get_world_size(group) > 1 else None

    def _state(self) -> dict[str, Tensor]:
        if self._real.fresh and self._processes() is not None:
            warn(
                "this state dict holds only this process's share of the reference; "
                "call compute() in all processes before you save it"
            )
        state = stored.to_tensors("reference", self._real.at_hand())
        state["reference_is_complete"] = torch.tensor(self._real.is_complete, device="cpu")
        return state | stored.to_tensors("generated", self._generated.at_hand())

    def _state_keys(self) -> list[str]:
        return ["reference_is_complete", *stored.keys_of("reference", "generated")]

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        is_complete = bool(state["reference_is_complete"])
        self._real = Stream(stored.from_tensors("reference", state), is_complete)
        self._generated = Stream(stored.from_tensors("generated", state))


@torch.no_grad()
def _applied(feature: Callable[[Any], Any], batch: Any) -> Any:
    training = (
        [m for m in feature.modules() if m.training] if isinstance(feature, nn.Module) else []
    )
    try:
        for module in training:
            module.training = False
        return feature(batch)
    finally:
        for module in training:
            module.training = True
