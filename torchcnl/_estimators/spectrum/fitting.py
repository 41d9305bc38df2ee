"""Fits the signal-plus-noise model to singular values, by the Cauchy cross-entropy.

Arrays have the batch first. `s` is descending, and `variance` is that of one entry's noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._backends.arrays import transform
from ..._checks import Array
from ..._noise.law import typical_values
from ..scoring import Family, Rows, Target, score

# Beyond this size, the data's departure from any model outweighs its sampling noise.
_TRUSTED_SIZE = 500
_UNBINNED = 128
_EXACT_VALUES = 384  # values corrected one by one; more are interpolated
_BUMPS = 8
# Prior standard deviations, of logarithms.
_CORRECTION = 0.1
_NOISE_LEVEL = 0.3
# A fading signal is a(q) = A q**-alpha (1 - q)**end exp(c q) at quantile q. Each pair is a prior's
# mean and standard deviation. alpha = 1/2 is a 1/f spectrum. end = 1 would be a square matrix of
# noise, so the prior stays above it: signal that looks like noise is counted as noise.
_ALPHA, _END, _TILT = (0.5, 0.5), (1.5, 0.15), (0.0, 0.5)


@dataclass(frozen=True)
class Signal(Rows):
    """A fitted model: clean singular values `a`, the noise, and how well it fits."""

    a: Array
    variance: Array
    misfit: Array
    converged: Array


@dataclass(frozen=True)
class Grid(Rows):
    """Nodes ``low + scale * sinh(u)`` over the noise bulk and the signal that is near it."""

    s: Array
    low: Array
    scale: Array
    p: float

    @classmethod
    def over(cls, s: Array, p: float, variance: Array) -> Grid:
        low = s[:, -1]
        return cls(s, low, np.maximum((np.median(s, -1) - low) / 2, np.sqrt(variance)), p)

    @property
    def top(self) -> Array:
        return self.low + 8 * self.scale

    def coordinate(self) -> Array:
        return np.arcsinh((self.s - self.low[:, None]) / self.scale[:, None])

    def target(self) -> Target:
        d, scale = self.s.shape[-1], self.scale[:, None]
        count = min(max(d // 2, 12), 48)
        start = np.maximum(-0.7, -np.arcsinh(self.low[:, None] / scale))
        step = (np.arcsinh(8) - start) / count
        u = start + step * (np.arange(count) + 0.5)
        # Smooth over 1.5 nodes: that is also about two of the data's own spacings.
        width = scale * np.cosh(u) * step
        x = self.low[:, None] + scale * np.sinh(u) + 1.5j * width
        z, weight = x * x, 2 * x * width / np.pi
        mass = -(transform("empirical", d, d, z, self.s**2) * weight).imag
        strength = np.full(len(z), float(min(d, _TRUSTED_SIZE) ** 2))
        return Target("spn", self.p, d, z, weight, mass, strength)

    def fit(self, a: Array, design: Array, variance: Array, free_noise: bool) -> Signal:
        """The best model among ``a * exp(design @ x)``. Long spectra are fitted in bins."""
        d = a.shape[-1]
        sigma_design = None
        if free_noise:
            design = np.pad(design, ((0, 0), (0, 0), (0, 1)))
            sigma_design = np.zeros((len(a), design.shape[-1]))
            sigma_design[:, -1] = _NOISE_LEVEL
        family = Family(*self._binned(a, design), np.sqrt(variance * d), sigma_design)
        found = score(self.target(), family)
        sigma = family.at(found.x)[1]
        assert sigma is not None
        a = a * np.exp((design @ found.x[..., None])[..., 0])
        return Signal(a, sigma**2 / d, found.misfit, found.converged)

    def _binned(self, a: Array, design: Array) -> tuple[Array, Array, Array]:
        batch, d = a.shape
        if d <= _UNBINNED:
            # The zeros at the end become one atom.
            used = min(int((a > 0).sum(-1).max()) + 1, d)
            counts = np.ones((batch, used))
            counts[:, -1] += d - used
            return a[:, :used], design[:, :used], counts
        # Bins are narrower than the smoothing. Far above the nodes, an atom's place is immaterial.
        far = 6.0
        label = np.arange(d) * 32 // d - np.floor(np.minimum(self.coordinate(), far) / 0.05)
        label += a == 0
        label = (np.diff(label, prepend=label[:, :1]) != 0).cumsum(-1)
        size = int(label.max()) + 1
        flat = (label + size * np.arange(batch)[:, None]).ravel()

        def total(values: Array) -> Array:
            return np.bincount(flat, values.ravel(), batch * size).reshape(batch, size)

        counts = total(np.ones_like(a))
        share = 1 / np.maximum(counts, 1)
        near = np.minimum(a, (self.low + self.scale * np.sinh(far))[:, None])
        columns = [total(design[..., j]) * share for j in range(design.shape[-1])]
        return total(near) * share, np.stack(columns, -1), counts


def _bumps(position: Array) -> Array:
    """Smooth corrections along a coordinate in [0, 1]."""
    centres = np.linspace(0, 1, _BUMPS)
    return _CORRECTION * np.exp(-0.5 * ((position[..., None] - centres) / (0.8 * centres[1])) ** 2)


def unbias(s: Array, p: float, variance: Array, rank: Array) -> Array:
    """The top `rank` values with the upward bias from the noise removed, then zeros.

    This is the model's pole ``w`` with the data's own G: exact for a value that stands alone, and
    right to first order among close ones.
    """
    d, most = s.shape[-1], int(rank.max())
    a = np.zeros_like(s)
    if most > _EXACT_VALUES and len(s) > 1:
        rows = [slice(i, i + 1) for i in range(len(s))]
        return np.concatenate([unbias(s[i], p, variance[i], rank[i]) for i in rows])
    if most == 0:
        return a
    index = np.arange(most)
    if most > _EXACT_VALUES:
        part = _EXACT_VALUES // 3
        index = np.unique(np.r_[index[:part], index[:: most // part], index[-part:]])
    v, value = variance[:, None], s[:, index]
    x = value + 1j * np.sqrt(v)
    factor = 1 - v * d * (x * transform("empirical", d, d, x * x, s * s)).real / value
    clean = value * np.sqrt(np.maximum(factor, 0) * np.maximum(factor - v * (p - d) / value**2, 0))
    if len(index) < most:
        shift = np.interp(-s[0, :most], -value[0], (value - clean)[0])
        clean = s[:, :most] - shift
    # A value that shows at all is at least near the detection threshold.
    a[:, :most] = np.maximum(clean, 0.7 * np.sqrt(v) * ((p - rank) * (d - rank))[:, None] ** 0.25)
    return np.where(np.arange(d) < rank[:, None], np.maximum(a, 1e-3 * s), 0)


def fit_values(grid: Grid, variance: Array, rank: Array, tail: Array | None = None) -> Signal:
    """At a known noise level, fit the top `rank` values. The rest are `tail`, or zero."""
    detected = np.arange(grid.s.shape[-1]) < rank[:, None]
    a = unbias(grid.s, grid.p, variance, rank)
    if tail is not None:
        a = np.where(detected, a, tail)
    most = int(rank.max())
    design = np.zeros((*a.shape, _BUMPS))
    near = detected & (grid.s < grid.top[:, None])
    design[:, :most] = _bumps(grid.coordinate()[:, :most] / np.arcsinh(8)) * near[:, :most, None]
    return grid.fit(a, design, variance, free_noise=False)


def fit_fading(grid: Grid, variance: Array | None) -> Signal:
    """A signal that goes on smoothly under the detection edge, and the noise unless it is given.

    log a is a trend in the quantile, through one visible value (the anchor), plus small bumps. Far
    above the nodes only a value's presence matters, so those stay where they start.
    """
    s, p = grid.s, grid.p
    d = s.shape[-1]
    free_noise = variance is None
    if variance is None:
        # Signal only raises singular values, so the lowest sums bound the level from above.
        ratios = s[:, ::-1].cumsum(-1) / typical_values(p, d)[::-1].cumsum()
        variance = (0.97 * ratios[:, max(3, d // 10) :].min(-1)) ** 2
    v, quantile = variance[:, None], (np.arange(d) + 0.5) / d
    near = s < grid.top[:, None]
    visible = (s > np.sqrt(v) * (np.sqrt(p) + np.sqrt(d))).sum(-1)
    anchor = np.clip((~near).sum(-1), 2 * visible // 3, d - 1)[:, None]

    rough = np.sqrt(np.maximum(s * s - v * (p + d), s * s / 4))  # noise adds about v (p + d)
    pinned = quantile[anchor]
    power, end, tilt = (
        -np.log(quantile / pinned),
        np.log((1 - quantile) / (1 - pinned)),
        quantile - pinned,
    )
    terms = [(power, _ALPHA), (end, _END), (tilt, _TILT)]
    expected = sum(shape * mean for shape, (mean, _) in terms)
    smooth = np.take_along_axis(rough, anchor, -1) * np.exp(expected)
    trend = np.stack([np.ones_like(s), *(shape * deviation for shape, (_, deviation) in terms)], -1)
    # Only visible values may leave the trend: hidden ones could mimic the noise.
    wiggles = _bumps(np.sqrt(quantile)) / (1 + (quantile / (1.5 * pinned)) ** 4)[..., None]
    design = np.concatenate([trend, wiggles], -1) * near[..., None]
    return grid.fit(np.where(near, smooth, rough), design, variance, free_noise)


def best_values(s: Array, p: float, a: Array, variance: Array) -> Array:
    """What to put on the observed singular vectors to minimise the squared error.

    The rectangular rotationally invariant estimator, with the fitted G just above the axis.
    """
    d, v = a.shape[-1], variance[:, None]
    x = s + 1j * np.sqrt(v)
    G = transform("spn", p, d, x * x, a, np.sqrt(variance * d))
    return np.clip(s - v * ((p - d) / s + 2 * d * (x * G).real), 0, None)
