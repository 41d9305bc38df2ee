"""The deterministic resolvent ``C + u (z - level)^-1 u*`` of the linearisation, on the blocks that
random letters touch."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ._linearize import Pencil


class Blocks(dict[int, dict[int, Tensor]]):
    """A sparse block matrix, by row and column. A block is ``(models, indices, r, r)``."""

    def __missing__(self, row: int) -> dict[int, Tensor]:
        return self.setdefault(row, {})

    def add(self, row: int, column: int, block: Tensor) -> None:
        self[row][column] = self[row][column] + block if column in self[row] else block

    def dense(self, rows: list[int], columns: list[int], zero: Tensor) -> Tensor:
        lines = ([self[i].get(j, zero).expand_as(zero) for j in columns] for i in rows)
        return torch.cat([torch.cat(line, -1) for line in lines], -2)


def eliminate(H: Blocks, pencil: Pencil, kept: list[int], eye: Tensor) -> tuple[Tensor, ...]:
    """level, u and C.

    The pairs go first, by substitution, which ends since H is nilpotent on them. Unlike
    elimination, it keeps zeros exact and mixes no units. The inverses' blocks go next.
    """
    heads = [block for block in range(len(pencil.sizes)) if block not in pencil.partner]
    times = torch.mul if eye.shape[-1] == 1 else torch.matmul

    def product(i: int) -> dict[int, Tensor]:
        """Row i of H times the solution."""
        found = Blocks()
        for j, block in H[i].items():
            for column, other in solution(j).items():
                found.add(i, column, block if other is eye else times(block, other))
        return found[i]

    @functools.cache
    def solution(i: int) -> dict[int, Tensor]:
        """Row i of u, in the heads' columns, and of C, in the others."""
        if i in heads:
            return {i: eye}
        partner = pencil.partner[i]
        return product(partner) | ({partner: eye} if partner in kept else {})

    zero, r = torch.zeros_like(eye), eye.shape[-1]
    solved = Blocks({i: solution(i) for i in kept})
    level = Blocks({i: product(i) for i in heads}).dense(heads, heads, zero)
    u = solved.dense(kept, heads, zero)
    pairs = Blocks({i: {j: M for j, M in solved[i].items() if j not in heads} for i in kept})
    C = pairs.dense(kept, kept, zero)
    if len(heads) == 1:
        return level, u, C
    common = torch.promote_types(level.dtype, u.dtype)
    both = torch.cat([level[..., :r, :].to(common), u.to(common)], -2)
    inverse = torch.linalg.inv_ex(level[..., r:, r:].to(common)).inverse
    change = both[..., r:] @ inverse @ both[..., r:].mH
    first = both[..., :r] - change[..., :r]
    return first[..., :r, :], first[..., r:, :], C - change[..., r:, r:]
