"""The methods that every model has: `expect`, `cdf`, `quantile` and `support`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._autograd.tracing import uncompiled
from .._errors import ConvergenceError
from . import distribution, expectation, support
from .law import Law


class Statistics:
    """Each is of the limit spectrum of the model's `d` eigenvalues, zeros included.

    They are computed in double precision, and returned in the model's.
    """

    def _like(self) -> Tensor:
        raise NotImplementedError

    def _batch_shape(self) -> torch.Size:
        raise NotImplementedError

    def _law(self, device: torch.device) -> Law:
        """At the present parameters, solved on a device that has double precision."""
        raise NotImplementedError

    @uncompiled
    def expect(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """The mean of ``f(eigenvalue)``, differentiable in the parameters and in what `f` holds.

        `f` acts on each entry of a vector of points. It may have kinks and jumps, and may be NaN
        or infinite where the spectrum has no mass. It may return ``(..., points)``, whose leading
        dimensions broadcast with a batch of models.

        Example:
            >>> from torchcnl import CompoundWishart
            >>> model = CompoundWishart(100, 100, torch.ones(100))
            >>> round(model.expect(torch.log).item(), 5)  # the log-determinant over d
            -1.0
        """
        if not callable(f):
            raise TypeError(f"f must be a function of a tensor, such as torch.log; got {f!r:.60}")
        function, law, batch = _Function(f, self._like()), self._solved(), self._batch_shape()

        def mean(law: Law, batch: torch.Size) -> Tensor:
            return expectation.expect(law, function, batch, lambda: function.resolution)

        try:
            return self._result(mean(law, batch))
        except ConvergenceError:  # models of very different scales cannot share their points
            if batch.numel() == 1:
                raise
        rows = torch.from_numpy(np.arange(batch.numel()).reshape(batch))
        means = [mean(law.one(i), torch.Size()) * (rows == i) for i in range(batch.numel())]
        return self._result(torch.stack(means).sum(0))

    @uncompiled
    def cdf(self, x: Any) -> Tensor:
        """The share of the eigenvalues that are at most `x`, which is a number or ``(..., n)``.

        Example:
            >>> from torchcnl import CompoundWishart
            >>> CompoundWishart(25, 100, torch.ones(25)).cdf([-1, 0, 9]).detach()
            tensor([0.0000, 0.7500, 1.0000])
        """
        return self._at("x", x, distribution.cdf)

    @uncompiled
    def quantile(self, q: Any) -> Tensor:
        """The least x where `cdf` reaches `q`, which is a number or ``(..., n)``.

        At 0 and 1 it gives the spectrum's edges, and at ``(arange(d) + 0.5) / d`` the typical
        values of a draw's eigenvalues.
        """

        def each(law: Law, q: Tensor) -> Tensor:
            if ((q < 0) | (q > 1)).any():
                raise ValueError(f"q must lie in [0, 1], got {q[(q < 0) | (q > 1)][0].item()}")
            return torch.stack([distribution.quantile(law.one(i), row) for i, row in enumerate(q)])

        return self._at("q", q, each)

    @uncompiled
    def support(self) -> Tensor:
        """The ends ``(intervals, 2)`` of the intervals that hold the eigenvalues, ascending.

        An atom that stands alone is an interval whose ends are equal.

        Example:
            >>> from torchcnl import CompoundWishart
            >>> CompoundWishart(25, 100, torch.ones(25)).support().detach()
            tensor([[0.0000, 0.0000],
                    [0.2500, 2.2500]])
        """
        if batch := self._batch_shape():
            raise ValueError(
                f"support() is for one model, and this is a batch of shape {tuple(batch)}; "
                "quantile([0, 1]) gives each one's outer edges"
            )
        law = self._solved()
        return self._result(support.moving(law, *support.scan(law)[:2]))

    def _solved(self) -> Law:
        device = self._like().device
        wide = _checks.widest_dtype(device) == torch.float64
        with torch.autocast(device.type, enabled=False):
            law = self._law(device if wide else torch.device("cpu"))
        law.rounding = torch.finfo(_checks.working_dtype(self._like().dtype)).eps
        return law

    def _result(self, value: Tensor, *dtypes: torch.dtype) -> Tensor:
        like = self._like()
        real = _checks.working_dtype(like.dtype, *dtypes)
        return value.to(real.to_complex() if value.is_complex() else real).to(like.device)

    def _at(self, name: str, given: Any, job: Callable[[Law, Tensor], Tensor]) -> Tensor:
        """`job` of points that broadcast with the batch as those of ``model(z)`` do."""
        values = _checks.as_tensor(name, given)
        if values.is_complex():
            raise TypeError(f"{name} must be real, got {values.dtype}")
        if values.isnan().any():
            raise ValueError(f"{name} has a NaN")
        points, batch = torch.atleast_1d(values).cpu().double(), self._batch_shape()
        shape = (*_checks.broadcast(**{name: points.shape[:-1]}, model=batch), points.shape[-1])
        # The dimensions along which the models differ go first, and all others join the points.
        own = [k - len(batch) - 1 for k, size in enumerate(batch) if size > 1]
        front = list(range(len(own)))
        points = points.expand(shape).movedim(own, front)
        if points.numel():
            points = job(self._solved(), points.reshape(batch.numel(), -1)).reshape(points.shape)
        found = points.movedim(front, own)
        dtypes = [given.dtype] if isinstance(given, Tensor) else []
        return self._result(found if values.dim() else found[..., 0], *dtypes)


class _Function:
    """A user's function, from the CPU to the CPU in double precision.

    It is given the widest precision that it takes: one with weights takes only the model's.
    """

    def __init__(self, f: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.f, self.device, self.resolution = f, like.device, 0.0
        self.dtype, self.narrow = (
            _checks.widest_dtype(like.device),
            _checks.working_dtype(like.dtype),
        )

    def __call__(self, points: Tensor) -> Tensor:
        x = points.to(self.dtype).to(self.device, copy=True)
        try:
            values = self.f(x)
        except RuntimeError:
            if self.dtype == self.narrow:
                raise
            self.dtype = self.narrow
            return self(points)
        if not isinstance(values, Tensor) or values.shape[-1:] != x.shape:
            raise TypeError(
                f"f must return a tensor with a value for each of the {len(x)} points in its last "
                f"dimension, got {getattr(values, 'shape', type(values).__name__)}"
            )
        if values.is_floating_point() or values.is_complex():
            self.resolution = max(torch.finfo(values.dtype).eps, torch.finfo(x.dtype).eps)
        return values.cpu().to(torch.complex128 if values.is_complex() else torch.float64)
