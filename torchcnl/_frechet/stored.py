"""Summaries in a state dict, as plain tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._estimators.inputs import double
from .summary import Summary


def to_tensors(name: str, side: Summary | None) -> dict[str, Tensor]:
    """What does not exist is empty, so that the keys are always the same."""
    count, *tensors = side or (0, None, None, None, None)
    values = [torch.tensor(0 if count == 0 else -1 if count == math.inf else count, device="cpu")]
    values += [torch.empty(0, device="cpu") if t is None else t.contiguous() for t in tensors]
    return {f"{name}_{field}": value for field, value in zip(Summary._fields, values, strict=True)}


def from_tensors(name: str, state: Mapping[str, Tensor]) -> Summary | None:
    if not (count := int(state[f"{name}_samples"])):
        return None
    mean, covariance, rows, keys = (
        double(state[f"{name}_{field}"].detach()).clone() for field in Summary._fields[1:]
    )
    square = covariance if covariance.numel() else None
    return Summary(math.inf if count < 0 else count, mean, square, rows, keys)


class Stateful(nn.Module):
    """A module whose state changes shape. It is not in buffers, which ``half()`` would round and
    DistributedDataParallel would overwrite with those of the first process."""

    _version = 1

    def _state(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def _state_keys(self) -> list[str]:
        raise NotImplementedError

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        state = {"version": torch.tensor(self._version, device="cpu")} | self._state()
        destination.update({prefix + key: value for key, value in state.items()})

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        keys = "version", *self._state_keys()
        own = {key: state.pop(prefix + key) for key in keys if prefix + key in state}
        version = max(int(own.get("version", 1)), metadata.get("version", 1))
        _checks.state_version(version, self._version)
        missing += [prefix + key for key in keys if key not in own]
        if len(own) == len(keys):
            with torch.inference_mode(False):
                self._restore(own)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)


def keys_of(*names: str) -> list[str]:
    return [f"{name}_{field}" for name in names for field in Summary._fields]
