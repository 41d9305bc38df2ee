"""From the user's matrix to problems, and from their answers to the result.

A batch in memory is solved in chunks. A long matrix is read in blocks and compressed by QR. A small
one that is spread over processes is gathered in each. Every answer ends in the same check.
"""

from __future__ import annotations

import functools
import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ... import _checks, _memory
from ..._checks import Array
from ..._devices import ignoring_default_device
from .. import flags, inputs, major
from ..blocks import Blocks, is_long, require_room
from ..inputs import BLOCK, Data
from ..noise.models import MODELS
from ..problem import Pattern, Problem, Solution
from ..processes import all_rows, from_all, my_place, of_a_shard, read_everywhere, require_alike
from ..reduce import long
from . import check, labels, pipeline, table, verdict
from .options import Options
from .removed import losses
from .result import SignalEstimate, assemble, warn

_LOADABLE = 1 << 25  # entries of a mapped file that any machine has room for
_PATIENCE = 2.0  # seconds before a progress bar appears

Allocate = Callable[[tuple[int, ...], Any], Array]


class Outcome(NamedTuple):
    estimate: SignalEstimate
    clean: Any
    solutions: list[Solution]


@ignoring_default_device
@_memory.naming_shortages()
def run(
    Y: Any,
    options: Options,
    denoise: bool = False,
    asked: verdict.Asked | None = "estimate",
    allocate: Allocate | None = None,
) -> Outcome:
    """With `denoise`, the outcome has the denoised matrix. `allocate` makes room for a long one.

    It warns of doubts about what was `asked` for.
    """
    group = options.group
    shared = "center", "noise", "shared_noise", "missing", "outliers", "refine"
    require_alike(group, **{name: getattr(options, name) for name in shared})
    data, shape, holes = read_everywhere("Y", Y, options.missing, group)
    if not shape[0]:
        raise ValueError("Y has no rows in any process")
    in_blocks = is_long(data, shape) and (group is None or shape[0] > shape[1])
    held = denoise and not (in_blocks and (data.mapped or allocate))  # or it waits in a file
    results = held * math.prod(data.stored.shape) * data.dtype.to_real().itemsize / 8
    require_room(data, shape, not in_blocks, results)
    level, pattern, sample = of_a_shard(
        lambda: options.known_noise(data), group, "noise that does not fit it"
    )
    if len(set(from_all((level is None, pattern is None, sample is None), group))) > 1:
        raise ValueError("noise_std and noise_sample must be of one kind in all processes")
    if sample and group is not None:  # all must whiten alike, to the last digit
        level, sample = from_all((level, sample), group)[0]
    nothing, remove = torch.empty(0, 0, 0), options.outliers == "remove"
    template = Problem(
        nothing,
        nothing,
        data.rounding,
        options.noise,
        level,
        pattern and _one_pattern(pattern, group),
        -2 if options.center else None,
        denoise,
        options.shared_noise,
        remove,
        line=data.line if group is None else Problem.line,
        rough=options.rough,
        sample=sample,
        refine=denoise and bool(options.refine),
        major=options.major and not options.rough,
        spares=denoise
        and options.spares
        and options.noise == "auto"
        and level is None
        and not pattern,
    )
    missing, found = np.zeros(math.prod(data.batch), np.int64), None
    if in_blocks:
        if not (holes or remove):
            found = _in_blocks(data, shape, template, group, allocate)
        elif group is not None:
            raise ValueError(
                "a long matrix cannot be repaired across processes; "
                "mend missing values and outliers first"
            )
    if in_blocks and not found:
        require_room(data, shape, True, results)
    solutions, clean = found or _gathered(data, template, missing if holes else None, group)

    told = template.noise_is_known or getattr(MODELS.get(options.noise), "exact", False)
    solutions = [check.against_its_spectrum(solution, told, data.beta) for solution in solutions]
    size = math.prod(shape)
    solutions = check.against_the_data(solutions, data, size, bool(holes), options)
    if asked == "denoised matrix":

        @functools.cache
        def removed() -> Array:
            if data.batch:  # patches of one image, say, which are no tables
                return np.zeros((2, 1))
            return losses(data, inputs.read("clean", clean, dims=2, shard=True), group)[0]

        solutions = [
            verdict.of_the_copy(each, shape, template.spares, removed, data.line)
            for each in solutions
        ]
    solutions = [verdict.with_advice(solution, options) for solution in solutions]
    estimate = assemble(data, solutions, shape, data.beta, missing, data.shape[0])
    if asked:
        warn(estimate, data.batch, asked)
    return Outcome(replace(estimate, outliers_removed=remove), clean, solutions)


def in_a_file(shape: tuple[int, ...], dtype: Any, folder: Any = None) -> Array:
    with tempfile.TemporaryFile(dir=folder) as file:  # it lives as long as its map does
        return np.memmap(file, dtype, "w+", shape=shape)


def _gathered(
    data: Data, template: Problem, missing: Array | None, group: Any
) -> tuple[list[Solution], Any]:
    """Every process solves for all rows, and keeps what concerns its own."""
    if group is None:
        solutions, clean = _in_memory(data, template, missing)
        return solutions, _as_given(data, clean)
    parts, pattern = all_rows(data, group), template.pattern
    pattern = pattern and pattern._replace(rows=np.concatenate(from_all(pattern.rows, group), 1))
    whole = replace(data, stored=torch.cat(parts, 1), frame=None)
    solutions, clean = _in_memory(whole, replace(template, pattern=pattern), missing)
    start = sum(part.shape[1] for part in parts[: my_place(group)])
    mine = slice(start, start + data.shape[0])
    solutions = [s if s.rows is None else replace(s, rows=s.rows[mine]) for s in solutions]
    return solutions, _as_given(data, None if clean is None else clean[:, mine])


def _in_memory(
    data: Data, template: Problem, missing: Array | None
) -> tuple[list[Solution], Tensor | None]:
    """A batch goes through in chunks that stay in cache. The count of each matrix's missing entries
    is written to `missing`."""
    batch = math.prod(data.batch)
    step = batch if template.shared else max(1, BLOCK // math.prod(data.shape))
    solutions, clean, hidden = [], None, None if batch > step else True
    with tqdm(total=batch, desc="matrices", disable=hidden, leave=False, delay=_PATIENCE) as bar:
        for chunk in (slice(start, start + step) for start in range(0, batch, step)):
            Y = data.double(chunk)
            for i, holes in enumerate(() if missing is None else Y.isnan().cpu(), chunk.start):
                if missing is not None and (count := int(holes.sum())):
                    missing[i] = count
                    inputs.require_values(data, i, ~holes, (1, 2))
            problem = replace(template.noise_of(chunk), Y=Y, raw=Y)
            answer = table.solved(
                problem, pipeline.solve, labels.names_of(data.frame), not data.batch
            )
            solutions += answer.solutions
            if answer.clean is not None:
                if clean is None:
                    clean = Y.new_empty((batch, *data.shape), dtype=_output_dtype(data))
                for i, solution in enumerate(answer.solutions):
                    if solution.bounds:
                        answer.clean[i].clamp_(*solution.bounds)
                clean[chunk] = answer.clean
            bar.update(len(Y))
    return solutions, clean


def _in_blocks(
    data: Data, shape: tuple[int, int], template: Problem, group: Any, allocate: Allocate | None
) -> tuple[list[Solution], Any] | None:
    """None if the matrix had better be loaded."""
    wide = shape[0] < shape[1]
    loadable = (not data.mapped or math.prod(shape) <= _LOADABLE) and not data.is_sparse
    loadable &= group is None
    if (loadable and template.refine) or (wide and template.sample):
        return None
    blocks = Blocks.of(data, wide)
    tall = replace(template.transposed(), major=False) if wide else template
    found = long.solve(blocks, tall, group, pipeline.solve)
    loadable &= template.model != "white"
    if found is None or (loadable and found.solution.has(flags.Code.ROWS_DIFFER)):
        return None
    solutions = [found.solution.transposed() if wide else found.solution]
    if wide and template.major:
        solutions = [
            replace(
                solutions[0], major=major.of_columns(blocks, major.sure_noise(solutions, shape[1]))
            )
        ]
    if not template.denoise:
        return solutions, None
    allocate, array = allocate or (in_a_file if data.mapped else None), None
    if allocate:
        like = _checks.as_array(torch.empty(0, dtype=_output_dtype(data)))
        array = allocate(data.shape, like.dtype)
        clean = _checks.as_tensor("clean", array, copy=False)
    else:
        clean = torch.empty(data.shape, dtype=_output_dtype(data), device=data.device or "cpu")
    for span, block in found.clean():
        (clean.T if wide else clean)[span] = block.to(clean.dtype).to(clean.device)
    return solutions, _as_given(data, clean[None]) if array is None else array


def _one_pattern(pattern: Pattern, group: Any) -> Pattern:
    """This process's rows' levels, beside one set of the columns' levels for all processes."""
    rows, size = pattern.rows.shape[1], np.sqrt(np.mean(pattern.columns**2, -1, keepdims=True))
    counts, shares = zip(
        *from_all((rows, (pattern.columns / size) ** 2 * rows), group), strict=True
    )
    return Pattern(pattern.rows * size, np.sqrt(sum(shares) / sum(counts)))


def _output_dtype(data: Data) -> torch.dtype:
    return _checks.working_dtype(data.dtype).to_complex() if data.dtype.is_complex else data.dtype


def _as_given(data: Data, clean: Tensor | None) -> Any:
    if clean is None:
        return None
    array = data.like(clean)
    if _checks.is_frame(data.frame, "pandas"):
        return type(data.frame)(
            array, index=data.frame.index, columns=data.frame.columns, copy=False
        )
    return array
