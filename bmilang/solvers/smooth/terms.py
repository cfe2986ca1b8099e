"""What a barrier method asks of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from bmilang.numerics.arrays import Array, Vector

if TYPE_CHECKING:
    from bmilang.solvers.smooth.barrier import Barrier, QuadraticModel


class Terms(NamedTuple):
    """The cost f, the stacks G and the equalities h."""

    f: Array
    G: list[Array]
    h: Array

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.f, *self.G, self.h))


class Slopes(Protocol):
    """The derivatives of the terms at a point; `f` is the gradient of the cost."""

    @property
    def f(self) -> Array: ...

    @property
    def is_finite(self) -> bool: ...

    def pulled(self, Z: Sequence[Array], y: Vector) -> tuple[Vector, Vector]:
        """The gradient of ⟨Z, G⟩ + y'h, and the size of what is summed into each entry."""

    def loosened(self, shifts: Sequence[Array]) -> Slopes:
        """Those of the `Elastic` problem."""

    def model(self, barrier: Barrier, x: Vector, terms: Terms) -> QuadraticModel: ...


class SmoothProblem(Protocol):
    """Minimise f(x) subject to h(x) = 0 and every matrix of every stack G(x) ⪯ 0."""

    is_linear: bool

    def values(self, x: Vector) -> Terms: ...

    def derivatives(self, x: Vector) -> Slopes: ...

    def residuals(self, x: Vector) -> Vector:
        """h alone."""

    def residual_slopes(self, x: Vector) -> Array:
        """Its gradients, as columns."""

    def hessian(self, x: Vector, Z: Sequence[Array], y: Vector, cost: float = 1.0) -> Array:
        """The Hessian of cost · f + ⟨Z, G⟩ + y'h."""


def slack_factors(G: Sequence[Array]) -> list[Array] | None:
    """The Cholesky factors of -G, or None unless every matrix is negative definite."""
    try:
        factors = [np.linalg.cholesky(-M) for M in G]
    except np.linalg.LinAlgError:
        return None
    return factors if all(np.isfinite(L).all() for L in factors) else None
