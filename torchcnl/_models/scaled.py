"""Parameters without a unit, under attributes that read in the data's units.

Adam's rate is in its parameters' units, so one rate suits any data only if they have none.
`torch.nn.utils.parametrize` would do the same, but its modules cannot be pickled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks

# A line search may try any step, and needs a finite loss there. No data spans e^40 = 2e17 units.
FAR = 40.0


class Chart(NamedTuple):
    """A parameter's transform: ``value = unit * forward(raw)``."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


def _log(value: Tensor) -> Tensor:
    return value.abs().clamp_min(torch.finfo(value.dtype).tiny).log()


def _sinh(raw: Tensor) -> Tensor:
    return raw.clamp(-FAR, FAR).sinh()


def _exp(raw: Tensor) -> Tensor:
    return raw.clamp_max(FAR).exp()


# A step is relative for a large value, and absolute for one near zero.
SIGNED = Chart(_sinh, torch.asinh)
POSITIVE = Chart(_exp, _log)


class Scaled(nn.Module):
    """Stores each attribute in `_charts` as the parameter ``raw_NAME``, beside a buffer `unit`."""

    _charts: ClassVar[dict[str, Chart]]
    unit: Tensor

    def _rescale_(self, unit: Tensor) -> None:
        """Replace the plain parameters. `unit` has the shape of the batch."""
        if not self._parameters:
            raise ValueError(
                "from_matrix builds a model to be trained; for a fixed one, give its values to "
                "the constructor with learn=False"
            )
        plain = {name: self._parameters.pop(name) for name in self._charts}
        for name, value in plain.items():
            assert value is not None
            self.register_buffer("unit", unit.detach().to(value, copy=True))
            self.register_parameter(f"raw_{name}", nn.Parameter(self._raw(name, value.detach())))

    def _unit_for(self, value: Tensor) -> Tensor:
        return self.unit[..., None] if value.dim() > self.unit.dim() else self.unit

    def _raw(self, name: str, value: Tensor) -> Tensor:
        return self._charts[name].inverse(value / self._unit_for(value))

    def _value(self, name: str, raw: Tensor) -> Tensor:
        wide = raw.to(_checks.working_dtype(raw.dtype))
        # In torch 2.6, DDP's broadcast of the buffers counts as a change of what a graph has saved.
        unit = self._unit_for(raw)
        shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        return self._charts[name].forward(wide) * (unit.clone() if shared else unit)

    def __getattr__(self, name: str) -> Any:
        if name in self._charts and name not in self._parameters:
            return self._value(name, getattr(self, f"raw_{name}"))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._charts or f"raw_{name}" not in self._parameters:
            return super().__setattr__(name, value)
        raw = getattr(self, f"raw_{name}")
        with torch.no_grad():
            raw.copy_(self._raw(name, _checks.as_tensor(name, value).to(raw).expand_as(raw)))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if all(prefix + name in state for name in self._charts):  # that of a plain model
            state[f"{prefix}unit"] = self.unit
            for name in self._charts:
                value = state.pop(prefix + name).to(self.unit)
                state[f"{prefix}raw_{name}"] = self._raw(name, value)
        super()._load_from_state_dict(state, prefix, *rest)


def to_plain_(state: dict[str, Any], prefix: str, charts: dict[str, Chart]) -> None:
    """Rewrite a scaled model's state dict, if it is one, as a plain model's."""
    if (unit := state.pop(f"{prefix}unit", None)) is not None:
        for name, chart in charts.items():
            raw = state.pop(f"{prefix}raw_{name}")
            spread = unit[..., None] if raw.dim() > unit.dim() else unit
            state[prefix + name] = chart.forward(raw) * spread
