"""Systems with a polynomial part, such as s itself or an ideal PID, and division of systems."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from bmilang.errors import InputError, ModelError
from bmilang.language.data import time_text
from bmilang.language.expressions import graph
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.systems.statespace import Arithmetic, StateSpace, gain, join
from bmilang.numerics.arrays import Array, Vector, dense

# A coefficient this small beside the terms that made it has cancelled.
_CANCELLED = 1e-12


class ImproperSystem(Arithmetic):
    """`proper` + Σ powers[k] s^(k+1). It can be connected, but not analysed or solved for.

    A numeric scalar polynomial also keeps its `roots`, so that its factors lose no digits.
    """

    def __init__(
        self, proper: StateSpace, powers: Sequence[Any], roots: Vector | None = None
    ) -> None:
        self.proper, self.powers, self.roots = proper, list(powers), roots
        self.dt, self.ninputs, self.noutputs = proper.dt, proper.ninputs, proper.noutputs

    def refusal(self) -> Exception:
        excess, is_numeric = len(self.powers), not holds_expression([*self.proper, *self.powers])
        fix = "delay it by a factor 1/z" if self.dt else "add a fast pole, a factor 1/(τs + 1),"
        return (InputError if is_numeric else ModelError)(
            f"The system is improper: its numerator's degree exceeds its denominator's by "
            f"{excess}. For each degree in excess, {fix} so that it has a state-space form; or "
            "connect it to a system that rolls off."
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("A", "B", "C", "nstates", "poles", "to_control"):
            raise self.refusal()
        raise AttributeError(f"An improper system has no attribute {name!r}.")

    def __iter__(self) -> Any:
        raise self.refusal()

    def __neg__(self) -> ImproperSystem:
        return ImproperSystem(-self.proper, [-M for M in self.powers], self.roots)

    def __getitem__(self, key: Any) -> Any:
        return with_powers(self.proper[key], [gain(M)[key].D for M in self.powers])

    def _expressions(self) -> list[Expression]:
        return [*self.proper._expressions(), *map(as_expression, self.powers)]

    def _response(self, points: Array) -> Array:
        terms = (gain(M)._numbers("Evaluating a system")[3] for M in self.powers)
        rising = sum(points[:, None, None] ** (k + 1) * M for k, M in enumerate(terms))
        return self.proper._response(points) + rising

    def __repr__(self) -> str:
        sizes = f"{self.ninputs} inputs, {self.noutputs} outputs, {time_text(self.dt)}"
        return f"ImproperSystem(degree {len(self.powers)} in excess, {sizes})"


System = StateSpace | ImproperSystem


def parts(system: System) -> tuple[StateSpace, list[Any]]:
    return (system.proper, system.powers) if isinstance(system, ImproperSystem) else (system, [])


def with_powers(proper: StateSpace, powers: Sequence[Any], roots: Vector | None = None) -> System:
    """A plain `StateSpace` if the polynomial part is zero."""
    powers = list(powers)
    while powers and vanishes(powers[-1]):
        powers.pop()
    return ImproperSystem(proper, powers, roots) if powers else proper


def vanishes(M: Any) -> bool:
    if not isinstance(M, Expression):
        return not dense(M).any()
    value, terms = graph.evaluate_with_magnitude(M, graph.generic_point(M.variables()))
    return bool((abs(value) <= _CANCELLED * terms).all())


def total(*products: tuple[Any, ...]) -> Any:
    """The sum of matrices, or of products of two. What cancels to rounding is exactly zero."""
    terms = [p[0] if len(p) == 1 else p[0] @ p[1] for p in products]
    value = sum(terms[1:], terms[0])
    if isinstance(value, Expression):
        return np.zeros(value.shape) if vanishes(value) else value
    sizes = sum(abs(p[0]) if len(p) == 1 else abs(p[0]) @ abs(p[1]) for p in products)
    return np.where(abs(dense(value)) > _CANCELLED * dense(sizes), dense(value), 0.0)


def in_series(G: System, H: System, plain: StateSpace) -> System:
    """G, then H, where `plain` is the same for their proper parts, with the states of H first.

    The input and output matrices are then polynomials, and s (sI - A)⁻¹ = I + A (sI - A)⁻¹
    lowers their degrees one by one.
    """
    (G0, of_G), (H0, of_H), A = parts(G), parts(H), plain.A
    in_G, in_H = np.zeros((G0.nstates, G0.ninputs)), np.zeros((H0.noutputs, H0.nstates))
    B = [plain.B, *(join([[H0.B @ M], [in_G]]) for M in of_G)]
    C = [plain.C, *(join([[in_H, M @ G0.C]]) for M in of_H)]
    D: list[list[tuple[Any, ...]]] = [[] for _ in range(len(B) + len(C) - 1)]
    for i, left in enumerate([H0.D, *of_H]):
        for j, right in enumerate([G0.D, *of_G]):
            D[i + j].append((left, right))
    while plain.nstates and len(C) > 1:
        top = C.pop()
        C[-1] = total((C[-1],), (top, A))
        for j, right in enumerate(B):
            D[len(C) - 1 + j].append((top, right))
    while plain.nstates and len(B) > 1:
        top = B.pop()
        B[-1] = total((B[-1],), (A, top))
        D[len(B) - 1].append((C[0], top))
    direct, *powers = (total(*products) for products in D)
    roots = [roots_of(part) for part in (G, H)]
    joined = None if roots[0] is None or roots[1] is None else np.append(roots[0], roots[1])
    return with_powers(plain._like(A, B[0], C[0], direct), powers, joined)


def coefficients(system: System) -> list[Any] | None:
    """Those of a scalar polynomial, from the highest power down; None for any other system."""
    proper, powers = parts(system)
    return None if proper.nstates or proper.D.shape != (1, 1) else [*powers[::-1], proper.D]


def roots_of(system: System) -> Vector | None:
    """Those of a numeric scalar polynomial."""
    from bmilang.numerics.linalg.roots import polynomial_roots

    if (listed := coefficients(system)) is None or holds_expression(listed):
        return None
    if not isinstance(system, ImproperSystem):
        return np.zeros(0, complex)
    return polynomial_roots(np.ravel(listed)) if system.roots is None else system.roots


def polynomial(listed: Sequence[Any], dt: float, roots: Vector | None = None) -> System:
    """From 1×1 coefficients, the highest power first."""
    return with_powers(gain(listed[-1], dt), listed[-2::-1], roots)


def zeros_and_gain(A: Array, B: Array, C: Array) -> tuple[Vector, float]:
    """Of a strictly proper scalar system, from the dynamics that keep its output at zero."""
    rows = [C]
    while len(rows) <= len(A) and not total((rows[-1], B)).any():
        rows.append(rows[-1] @ A)
    if len(rows) > len(A):
        return np.zeros(0), 0.0
    first = (rows[-1] @ B).item()
    hidden = scipy.linalg.qr(np.vstack(rows).T)[0][:, len(rows) :]
    return np.linalg.eigvals(hidden.T @ (A - B @ rows[-1] @ A / first) @ hidden), first
