"""A side whose rows come in batches, and in several processes."""

from __future__ import annotations

from typing import Any

import torch

from .._estimators.processes import from_all
from . import summary
from .pair import Side
from .summary import Summary


class Stream:
    """The rows that are `shared` by all processes, and this one's `fresh` rows since then.

    Rows that are added to a stream that `is_complete` start it again.
    """

    def __init__(self, shared: Summary | None = None, is_complete: bool = False) -> None:
        self.shared = None if shared is None else Side(shared)
        self.is_complete = is_complete
        self.fresh: list[Summary] = []
        self._count = self._merged = 0  # of the fresh rows

    def add(self, name: str, rows: Any) -> None:
        kept = [] if self.is_complete else self._kept()
        place = 0 if self.is_complete else self._count + sum(part.samples for part in kept)
        batch = summary.of_samples(name, rows, place)
        if self.is_complete:
            self.shared, self.is_complete = None, False
            self._forget_fresh()
        for earlier in kept + self.fresh[:1]:
            summary.require_width(name, batch.features, "an earlier batch", earlier.features)
        self.fresh.append(batch)
        self._count += int(batch.samples)
        if self._count - self._merged > summary.capacity(batch.features):
            self.fresh, self._merged = [summary.merge(self.fresh)], self._count

    def share(self, group: Any) -> Side | None:
        """Pool all processes' fresh rows. Each must call it."""
        mine = summary.merge(self.fresh) if self.fresh else None
        sent = mine if group is None or mine is None else mine.to(torch.device("cpu"))
        fresh, keeps = zip(*from_all((sent, self.shared is not None), group), strict=True)
        if parts := [part for part in fresh if part is not None]:
            # If every process was given the same rows, they count once.
            if all(torch.equal(part.rows, parts[0].rows) for part in parts[1:]):
                parts = parts[:1]
            parts = self._kept() * all(keeps) + parts
            for part in parts:
                summary.require_width("one process", part.features, "another", parts[0].features)
            whole = summary.merge(parts)
            self.shared = Side(whole if mine is None else whole.to(mine.mean.device))
            self.is_complete &= mine is not None
            self._forget_fresh()
        return self.shared

    def at_hand(self) -> Summary | None:
        parts = self._kept() + self.fresh
        return summary.merge(parts) if parts else None

    def _kept(self) -> list[Summary]:
        return [self.shared.summary] if self.shared else []

    def _forget_fresh(self) -> None:
        self.fresh, self._count, self._merged = [], 0, 0
