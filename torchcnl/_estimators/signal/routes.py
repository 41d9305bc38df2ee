"""Sends a matrix down the route that its size and its holes call for, and collects the answer."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ... import _checks
from ..._checks import Array
from ..._devices import ignoring_default_device
from .. import inputs
from ..blocks import Blocks, from_all, is_long, my_place, read_on_all_ranks, together
from ..inputs import BLOCK, Data
from ..noise import known as known_noise
from . import large, pipeline, repair
from .outcome import Analysis, Known, Request, Separation
from .result import SignalEstimate, assemble

NOISES = ("auto", "white", "levels", "correlated", "poisson")
_LOADABLE = 1 << 25  # entries of a mapped file that any machine has room for
_PATIENCE = 2.0  # seconds before a progress bar appears

Allocate = Callable[[tuple[int, ...], Any], Array]


@dataclass(frozen=True)
class Options:
    """The arguments of `estimate_signal`."""

    noise_std: Any = None
    center: bool = False
    noise: str = "auto"
    shared_noise: bool = False
    missing: str = "error"
    outliers: str = "keep"
    group: Any = None
    diagnose: bool = True
    need_gap: bool = False

    def __post_init__(self) -> None:
        _checks.choice("noise", self.noise, NOISES)
        _checks.choice("missing", self.missing, inputs.MISSING)
        _checks.choice("outliers", self.outliers, ("keep", "remove"))
        if self.noise_std is not None and self.noise not in ("auto", "white"):
            raise ValueError(
                f"noise_std says what the noise is, and so does noise={self.noise!r}; give one"
            )


def known_noise_of(noise_std: Any, data: Data, maps: bool = True) -> Known:
    if noise_std is None:
        return Known()
    level = (
        _checks.as_tensor("noise_std", _checks.frame_numbers("noise_std", noise_std)).detach().cpu()
    )
    _checks.positive("noise_std", level if level.dim() else level.item(), or_zero=True)
    is_map = maps and level.dim() == len(data.batch) + 2
    shape = (*data.batch, *data.shape) if is_map else data.batch
    sides = zip(level.shape[::-1], shape[::-1], strict=False)
    if level.dim() > len(shape) or any(ours not in (1, theirs) for ours, theirs in sides):
        raise ValueError(
            f"noise_std has shape {tuple(level.shape)}; give one number, one for each matrix, or "
            "a map with as many dimensions as the data that broadcasts to it, such as (rows, 1)"
        )
    level = level.double()
    if not is_map or level.shape[-2:] == (1, 1):
        return Known((level[..., 0, 0] if is_map else level).expand(data.batch).flatten().numpy())
    top = float(level.max())
    if not top:
        return Known(np.zeros(math.prod(data.batch)))
    rows, columns = known_noise.balance((level.numpy() / top) ** 2)
    spread = (
        np.broadcast_to(v, (*data.batch, n))
        for v, n in zip((rows * top, columns), data.shape, strict=True)
    )
    return Known(None, *(v.reshape(-1, v.shape[-1]).copy() for v in spread))


@ignoring_default_device
def separate(
    Y: Any, options: Options, clean: bool, allocate: Allocate | None = None
) -> tuple[SignalEstimate, Any]:
    """The estimate and, if `clean`, the denoised matrix. `allocate` makes room for a large one."""
    data, shape, holes = read_on_all_ranks("Y", Y, options.missing, options.group)
    known = together(
        lambda: _check_noise(data, options), options.group, "noise that does not fit it"
    )
    request = Request(
        data.beta,
        data.rounding,
        clean,
        options.noise,
        options.shared_noise,
        0,
        options.diagnose,
        options.need_gap,
    )
    if options.group is not None:
        return _across_ranks(data, shape, holes, known, options, request)
    if not holes and options.outliers == "keep" and is_long(data, shape):
        wide = data.shape[0] < data.shape[1]
        blocks = Blocks.of(data, wide, demeaned=wide and options.center)
        found = large.separate(
            blocks,
            known.transposed() if wide else known,
            options.center and not wide,
            request,
            None,
        )
        fits = not data.mapped or math.prod(shape) <= _LOADABLE
        can_load = fits and not data.is_sparse and options.noise != "white"
        if found and not (found.rows_differ and can_load):
            return _from_blocks(data, found, wide, data.shape, clean, allocate)
    analyses, missing, denoised = _in_memory(data, known, options, request, holes)
    estimate = assemble(data, analyses, data.shape, data.beta, missing)
    return replace(estimate, outliers_removed=options.outliers == "remove"), _as_given(
        data, denoised
    )


def _check_noise(data: Data, options: Options) -> Known:
    if options.noise == "poisson":
        values = torch.from_numpy(data.stored.data) if data.is_sparse else data.stored
        for part in values.split(max(1, BLOCK // data.shape[1]), 0 if data.is_sparse else 1):
            known_noise.require_counts(part)
    return known_noise_of(options.noise_std, data)


def _in_memory(
    data: Data, known: Known, options: Options, request: Request, holes: int
) -> tuple[list[Analysis], Array, Tensor | None]:
    """A batch goes through in chunks that stay in cache."""
    batch = math.prod(data.batch)
    step = batch if options.shared_noise else max(1, BLOCK // math.prod(data.shape))
    analyses, missing, denoised = [], np.zeros(batch, np.int64), None
    hidden = None if batch > step else True
    with tqdm(total=batch, desc="matrices", disable=hidden, leave=False, delay=_PATIENCE) as bar:
        for chunk in (slice(start, start + step) for start in range(0, batch, step)):
            Y = data.double(chunk)
            if holes or options.outliers == "remove":
                missing[chunk] = Y.isnan().sum((1, 2)).cpu()
                found = _repaired(data, chunk.start, Y, known.take(chunk), options, request)
            else:
                found = pipeline.separate(Y, known.take(chunk), options.center, request)
            analyses += found.analyses
            if found.clean is not None:
                if denoised is None:
                    denoised = found.clean.new_empty(
                        (batch, *data.shape), dtype=_output_dtype(data)
                    )
                denoised[chunk] = found.clean
            bar.update(len(Y))
    return analyses, missing, denoised


def _repaired(
    data: Data, first: int, Y: Tensor, known: Known, options: Options, request: Request
) -> Separation:
    repairs, whole = [], Y.clone()
    for i, matrix in enumerate(Y.cpu()):
        present, mended = ~matrix.isnan(), None
        if not present.all():
            inputs.require_values(data, first + i, present, (1, 2))
        if options.outliers == "remove" or not present.all():
            mended = repair.repair(matrix, known.take(i), request, options.outliers == "remove")
        if mended:
            whole[i] = mended.whole.to(Y.device)
        repairs.append(mended)
    analyses, clean = pipeline.separate(whole, known, options.center, request)
    for i, mended in enumerate(repairs):
        if mended is None:
            analyses[i] = (
                replace(analyses[i], spikes=None) if options.outliers == "remove" else analyses[i]
            )
            continue
        if clean is not None:
            clean[i] = mended.mend(clean[i], analyses[i])
        kept = analyses[i].spikes
        analyses[i] = mended.finish(analyses[i], request.beta)
        if options.outliers == "keep":
            analyses[i] = replace(analyses[i], spikes=kept)
        if mended.thin:
            analyses[i] = analyses[i].doubted(
                f"{data.line(*mended.thin)} has too few values for a signal of rank {mended.rank}, "
                "so what fills it is a guess; drop it"
            )
    return Separation(analyses, clean)


def _output_dtype(data: Data) -> torch.dtype:
    return _checks.working_dtype(data.dtype).to_complex() if data.dtype.is_complex else data.dtype


def _as_given(data: Data, denoised: Tensor | None) -> Any:
    if denoised is None:
        return None
    array = data.like(denoised)
    if _checks.is_frame(data.frame, "pandas"):
        return type(data.frame)(
            array, index=data.frame.index, columns=data.frame.columns, copy=False
        )
    return array


def in_a_file(shape: tuple[int, ...], dtype: Any, folder: Any = None) -> Array:
    with tempfile.TemporaryFile(dir=folder) as file:  # it lives as long as its map does
        return np.memmap(file, dtype, "w+", shape=shape)


def _from_blocks(
    data: Data,
    found: large.Result,
    wide: bool,
    shape: tuple[int, int],
    clean: bool,
    allocate: Allocate | None,
) -> tuple[SignalEstimate, Any]:
    analysis = found.analysis.doubted(large.ROWS_DIFFER if found.rows_differ else None)
    analyses = [analysis.transposed() if wide else analysis]
    estimate = assemble(data, analyses, shape, data.beta, np.zeros(1, np.int64), data.shape[0])
    if not clean:
        return estimate, None
    allocate, array = allocate or (in_a_file if data.mapped else None), None
    if allocate:
        array = allocate(data.shape, torch.empty(0, dtype=_output_dtype(data)).numpy().dtype)
        denoised = torch.from_numpy(array)
    else:
        denoised = torch.empty(data.shape, dtype=_output_dtype(data), device=data.device or "cpu")
    for span, block in found.clean():
        (denoised.T if wide else denoised)[span] = block.to(denoised.dtype).to(denoised.device)
    return estimate, _as_given(data, denoised[None]) if array is None else array


def _across_ranks(
    data: Data, shape: tuple[int, int], holes: int, known: Known, options: Options, request: Request
) -> tuple[SignalEstimate, Any]:
    """Each rank holds some of the rows of a matrix of this `shape`."""
    group = options.group
    if not shape[0]:
        raise ValueError("Y has no rows on any rank")
    if len(set(from_all((known.level is None, known.rows is None), group))) > 1:
        raise ValueError("noise_std must be of one kind on all ranks")
    if known.rows is not None and known.columns is not None:
        known = _one_map(known.rows, known.columns, group)
    if is_long(data, shape) and shape[0] > shape[1]:
        if holes or options.outliers == "remove":
            raise ValueError(
                "a long matrix cannot be repaired across ranks; "
                "mend missing values and outliers first"
            )
        if found := large.separate(Blocks.of(data), known, options.center, request, group):
            return _from_blocks(data, found, False, shape, request.denoise, None)

    # A small matrix is simply put together on every rank.
    parts = from_all(data.double().cpu(), group)
    whole = replace(data, stored=torch.cat(parts, 1), frame=None)
    if known.rows is not None:
        known = known._replace(rows=np.concatenate(from_all(known.rows, group), 1))
    analyses, missing, denoised = _in_memory(whole, known, options, request, holes)
    start = sum(part.shape[1] for part in parts[: my_place(group)])
    mine = slice(start, start + data.shape[0])
    analyses = [a if a.rows is None else replace(a, rows=a.rows[mine]) for a in analyses]
    estimate = assemble(data, analyses, shape, data.beta, missing, data.shape[0])
    estimate = replace(estimate, outliers_removed=options.outliers == "remove")
    return estimate, _as_given(data, None if denoised is None else denoised[:, mine])


def _one_map(rows: Array, columns: Array, group: Any) -> Known:
    """This rank's rows' levels, beside one set of the columns' levels for all ranks."""
    size = np.sqrt(np.mean(columns**2, -1, keepdims=True))
    shares = from_all((rows.shape[1], (columns / size) ** 2 * rows.shape[1]), group)
    return Known(
        None, rows * size, np.sqrt(sum(part for _, part in shares) / sum(n for n, _ in shares))
    )
