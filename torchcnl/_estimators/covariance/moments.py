"""The count, mean and scatter matrix of rows, in blocks and across the processes of a group."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..blocks import Blocks
from ..inputs import subtract_mean
from ..linalg import gram_matrix
from ..processes import sum_over_all


class Moments(NamedTuple):
    """For a batch. `scatter` is about `mean`, which is zero without centring."""

    samples: int
    mean: Tensor
    scatter: Tensor


def scatter_of(X: Tensor) -> Tensor:
    return gram_matrix(X).conj().resolve_conj()


def narrow(X: Tensor) -> Tensor:
    """Rows with the same lengths and angles, in no more columns than there are rows."""
    return X if len(X) >= X.shape[1] else torch.linalg.qr(X.mH, mode="r").R.mH


def centre(X: Tensor, center: bool) -> tuple[Tensor, Tensor]:
    if not center or X.shape[1] == 0:
        return X.new_zeros(len(X), X.shape[-1]), X
    mean, centred = subtract_mean(X)
    return mean[:, 0], centred


def of_matrices(X: Tensor, center: bool) -> Moments:
    mean, centred = centre(X, center)
    return Moments(X.shape[1], mean, scatter_of(centred))


def of_blocks(blocks: Blocks, center: bool) -> Moments:
    """Each block is taken about its own mean: raw second moments would cancel under a large one."""
    total = of_matrices(blocks[:0][None], center)
    for _, block in blocks:
        part = of_matrices(block[None], center)
        samples, apart = total.samples + part.samples, part.mean - total.mean
        between = scatter_of(apart[:, None]) * (total.samples * part.samples / samples)
        mean = total.mean + apart * (part.samples / samples)
        total = Moments(samples, mean, total.scatter + part.scatter + between)
    return total


def of_all_ranks(mine: Moments, group: Any) -> Moments:
    """By one all-reduce. Each process sends its own scatter, and its mean in a slot of its own."""
    (batch, features), ranks = mine.mean.shape, dist.get_world_size(group)
    message = mine.scatter.new_zeros(batch, features + ranks, features + 1)
    message[:, :features, :-1] = mine.scatter
    slot = message[:, features + dist.get_rank(group)]
    slot[:, :-1], slot[:, -1] = mine.mean, mine.samples
    message = sum_over_all(message, group)

    means, counts = message[:, features:, :-1], message[:, features:, -1:].real
    samples = int(counts[0].sum())
    origin = means[:, int(counts[0].argmax()), None]
    shift = (counts * (means - origin)).sum(1, keepdim=True) / max(samples, 1)
    apart = means - origin - shift
    scatter = message[:, :features, :-1] + (counts * apart).mT @ apart.conj()
    return Moments(samples, (origin + shift)[:, 0], scatter)
