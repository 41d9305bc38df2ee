"""A fit that cleans new rows, and its file. docs/method.md has the formula."""

from __future__ import annotations

import json
import os
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._checks import Array
from ..._devices import ignoring_default_device
from ..._errors import ReliabilityWarning, warn
from ..._files import atomic
from .. import inputs
from ..blocks import Blocks
from . import labels

_FORMAT, VERSION = "torchcnl denoiser", 1
# Over the most that a fitted row lost: the energy past which a new row is changed less, and that
# past which it is strange. One row in a hundred may be, as under heavy tails, but none gross.
_AS_NOISY, _STRANGE, _GROSS = 1.25, 4.0, 100.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Denoiser:
    """What `decompose` has learned of a table, without its rows. `load` returns one.

    Attributes:
        columns: The table's column names, if it had any.
        rank, noise_std: As in its `SignalEstimate`.
        mean, components, removed: As in `Parts`, as NumPy arrays.
    """

    columns: tuple[str, ...] | None
    rank: int
    noise_std: float
    mean: Array
    components: Array
    removed: Array
    # A row's scores are ``(row - _centre) @ _to_scores``. In units of the noise, new rows have
    # `_variances` along those, and the last of them in all other directions.
    _centre: Array
    _to_scores: Array
    _from_scores: Array
    _variances: Array
    _levels: Array  # of each column's noise; 0 for a constant one
    _shares: Array  # of that noise, which are removed
    _bounds: Array
    _most_lost: float  # by a fitted row, in units of the noise

    def __repr__(self) -> str:
        return (
            f"Denoiser(columns={len(self.mean)}, rank={self.rank}, noise_std={self.noise_std:.4g})"
        )

    @ignoring_default_device
    def apply(self, new_rows: Any) -> Any:
        """`new_rows` with the fitted noise taken out, and NaN filled. Each row is cleaned alone.

        It takes one row or many, as `denoise` takes them, or a Series. A DataFrame's columns are
        matched by name; those that were not fitted are returned unchanged.
        """
        values, as_given = labels.matched("new_rows", new_rows, self.columns)
        data = inputs.read("new_rows", values, dims=2, shard=True)
        if data.shape[1] != len(self.mean):
            raise ValueError(
                f"new_rows has {data.shape[1]} columns, but the fit is for {len(self.mean)}"
            )
        if data.dtype.is_complex != np.iscomplexobj(self.mean):
            raise ValueError("new_rows and the fitted table must both be real, or both complex")
        inputs.count_missing(data, "impute")
        matrix = data.stored if data.is_sparse else data.stored.flatten(0, 1)
        data.require_memory(data.shape, matrix.shape[0] * matrix.shape[1])
        clean, losses = np.empty(matrix.shape, self.mean.dtype), np.zeros(matrix.shape[0])
        culprits = np.zeros(len(losses), int)
        for span, block in Blocks(matrix):
            rows = block.cpu().numpy()
            if (empty := np.isnan(rows).all(1)).any():
                row = data.line(0, (span.start + int(empty.argmax())) % data.shape[0])
                raise ValueError(f"new_rows has no values in {row}; drop it")
            clean[span], losses[span], culprits[span] = self._cleaned(rows)
        if (strange := (losses > _STRANGE).sum()) > len(losses) / 100 or (losses > _GROSS).any():
            worst = int(losses.argmax())
            warn(
                f"new rows are unlike those that were fitted ({strange} of {len(losses)}; most of "
                f"all {data.line(0, worst % data.shape[0])}, in {data.line(1, culprits[worst])}), "
                "and were changed little; check their units, or fit again",
                ReliabilityWarning,
            )
        return as_given(
            data.like(torch.from_numpy(clean).reshape(-1 if len(clean) else 1, *data.shape))
        )

    def _cleaned(self, rows: Array) -> tuple[Array, Array, Array]:
        """And the energy that each row would lose, over the most that a fitted row did, and the
        column that would lose most."""
        X, weights = rows - self._centre, 1 / np.where(self._levels > 0, self._levels, np.inf)
        for i in np.flatnonzero(np.isnan(X).any(1)):
            X[i] = self._filled(X[i], weights)
        noise = 1 / np.maximum(self._variances, 1)  # the share of each direction that is noise
        removed = noise[-1] * X + X @ self._to_scores * (noise[:-1] - noise[-1]) @ self._from_scores
        removed *= self._shares
        # What goes beyond any noise that was seen is a signal that was not.
        energy = np.abs(removed * weights) ** 2
        losses = energy.sum(1) / max(self._most_lost, 1e-300)
        removed /= np.maximum(losses / _AS_NOISY, 1)[:, None]
        clean = np.where(np.isnan(rows), X + self._centre, rows) - removed
        clean = clean.clip(*self._bounds) if np.isfinite(self._bounds).any() else clean
        return clean, losses, energy.argmax(1)

    def _filled(self, row: Array, weights: Array) -> Array:
        """With the values to be expected, given the others."""
        holes, rest = np.isnan(row), self._variances[-1]
        loadings = self._from_scores * np.sqrt(np.maximum(self._variances[:-1, None] / rest - 1, 0))
        seen = (loadings * weights)[:, ~holes]
        gram = seen.conj() @ seen.T + np.eye(len(seen))
        scores = np.linalg.solve(gram, seen.conj() @ (row * weights)[~holes])
        return np.where(holes, scores @ loadings, row)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file of plain arrays, whole or not at all."""
        arrays = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        arrays |= {"columns": json.dumps(self.columns), "format": _FORMAT, "version": VERSION}
        with atomic(Path(path), force=True) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)


def load(path: str | os.PathLike[str]) -> Denoiser:
    """The fit that `Parts.save` or ``torchcnl denoise --save`` wrote. Nothing is unpickled."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if "format" not in archive or str(archive["format"]) != _FORMAT:
                raise ValueError("it holds other arrays")
            version = int(archive["version"])
            names = [field.name for field in fields(Denoiser)] * (version <= VERSION)
            found: dict[str, Any] = {name: archive[name.lstrip("_")] for name in names}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a fit that torchcnl saved, or is damaged ({error})"
        ) from None
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this torchcnl reads up to {VERSION}; "
            "upgrade torchcnl"
        )
    found = {name: array if array.ndim else array.item() for name, array in found.items()}
    found["columns"] = (columns := json.loads(found["columns"])) and tuple(columns)
    return Denoiser(**found)
