"""The equations of csrc/equations.h in array arithmetic, for tensors and NumPy arrays alike.

`s2` is sigma squared, and `S`, `dS` are one sweep at the pole: sum_k weight_k / (w - atom_k) and
its derivative.
"""

from __future__ import annotations

from typing import Any, NamedTuple


class Derivatives(NamedTuple):
    """dG/dz, dG/d(sigma^2), and `atom` such that dG/dt_k = c_k * atom / (w - t_k)^2."""

    z: Any
    s2: Any
    atom: Any


class Equations:
    """An observed spectrum, G = S(z); the models override what differs."""

    code = 2  # the Model enum of csrc/problem.h
    parameter = "eigenvalues"
    power = 1  # atoms are theta**power
    half_plane = -1  # the sign of the unknown's imaginary part

    def weights(self, theta: Any, c: Any) -> Any:
        return c

    def reach(self, top: Any, s2: Any, kappa: float) -> Any:
        """A bound on |eigenvalue|, from the largest |atom|."""
        return top

    def mean_and_variance(self, first: Any, second: Any, s2: Any, kappa: float) -> tuple[Any, Any]:
        """Those of the spectrum, from the atoms' first two moments."""
        return first, second - first**2

    def convert(self, x: Any) -> Any:
        """From G to the unknown, and back."""
        return x

    def pole(self, x: Any, z: Any, s2: Any, kappa: float) -> Any:
        return z

    def residual(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> tuple[Any, ...]:
        """The residual, its derivative, and a function for the size of the terms that it rounds."""
        return x - S, 1, lambda: abs(S)

    def physical(self, x: Any, z: Any, s2: Any, kappa: float, slack: Any) -> Any:
        return self.half_plane * x.imag > 0

    def derivatives(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> Derivatives:
        return Derivatives(dS, 0, 1)


class SignalPlusNoise(Equations):
    code = 0
    parameter = "a"
    power = 2

    def reach(self, top: Any, s2: Any, kappa: float) -> Any:
        return (top**0.5 + s2**0.5 * (1 + kappa**0.5)) ** 2

    def mean_and_variance(self, first: Any, second: Any, s2: Any, kappa: float) -> tuple[Any, Any]:
        return first + s2 * kappa, second - first**2 + s2 * (2 * first + s2 * kappa)

    def pole(self, x: Any, z: Any, s2: Any, kappa: float) -> Any:
        beta = 1 - s2 * x
        return beta * (beta * z - s2 * (kappa - 1))

    def residual(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> tuple[Any, ...]:
        beta, shift = 1 - s2 * x, s2 * (kappa - 1)
        bz, bdS = beta * z, beta * dS
        J = 1 + s2 * (S + bdS * (2 * bz - shift))
        return x - beta * S, J, lambda: abs(x) + abs(bdS) * (abs(bz) + shift)

    def physical(self, x: Any, z: Any, s2: Any, kappa: float, slack: Any) -> Any:
        left, right = z.real * x.imag, z.imag * x.real
        beta = 1 - s2 * x.real
        return (
            (x.imag < 0)
            & (beta > 0)
            & (self.pole(x, z, s2, kappa).imag > -slack * beta * beta * z.imag)
            & (left + right <= slack * (abs(left) + abs(right)))
        )

    def derivatives(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> Derivatives:
        beta = 1 - s2 * x
        bdS, w_beta = beta * dS, 2 * beta * z - s2 * (kappa - 1)
        per_J = 1 / (1 + s2 * (S + bdS * w_beta))
        by_s2 = -(x * S + bdS * (x * w_beta + (kappa - 1) * beta))
        return Derivatives(beta * beta * bdS * per_J, by_s2 * per_J, beta * per_J)


class CompoundWishart(Equations):
    code = 1
    parameter = "b"
    half_plane = 1

    def weights(self, theta: Any, c: Any) -> Any:
        return theta * c

    def reach(self, top: Any, s2: Any, kappa: float) -> Any:
        return top * (1 + kappa**0.5) ** 2

    def mean_and_variance(self, first: Any, second: Any, s2: Any, kappa: float) -> tuple[Any, Any]:
        return first, second

    def convert(self, x: Any) -> Any:
        return 1 / x

    def pole(self, x: Any, z: Any, s2: Any, kappa: float) -> Any:
        return x

    def residual(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> tuple[Any, ...]:
        return x * (1 + S) - z, 1 + S + x * dS, lambda: abs(x) * (1 + abs(S) + abs(x * dS))

    def derivatives(self, x: Any, z: Any, s2: Any, kappa: float, S: Any, dS: Any) -> Derivatives:
        per_J = 1 / (1 + S + x * dS)
        return Derivatives(-per_J / (x * x), 0, per_J)


EQUATIONS = {"spn": SignalPlusNoise(), "cw": CompoundWishart(), "empirical": Equations()}
