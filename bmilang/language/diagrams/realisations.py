"""The matrices of a system, and those of simple connections. Every state is kept."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmilang._limits import POLYNOMIAL_DEGREE
from bmilang.language.diagrams.closing import augmented, closed_by_gain
from bmilang.language.diagrams.matrices import (
    diagonal,
    is_zero,
    join,
    product,
    repeated,
    stacked,
    summed,
    total,
    vanishes,
    zero_block,
)
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.expressions.graph import Point
from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.systems.response import response_at


@dataclass(frozen=True, eq=False)
class Realisation:
    """C (sI - A)⁻¹ B + D + Σ powers[k] s^(k+1). It unpacks to A, B, C, D.

    A numeric scalar polynomial may keep its `roots`, so that its factors lose no digits.
    """

    A: Any
    B: Any
    C: Any
    D: Any
    powers: tuple[Any, ...] = ()
    roots: Vector | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.A, self.B, self.C, self.D))

    @property
    def states(self) -> int:
        return self.A.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape

    @property
    def matrices(self) -> list[Any]:
        return [*self, *self.powers]

    @property
    def is_numeric(self) -> bool:
        return not holds_expression(self.matrices)

    @property
    def proper(self) -> Realisation:
        return Realisation(*self)

    @property
    def transposed(self) -> Realisation:
        A, B, C, D, *powers = (M.T for M in self.matrices)
        return Realisation(A, C, B, D, tuple(powers))

    def with_powers(self, powers: Sequence[Any], roots: Vector | None = None) -> Realisation:
        powers = list(powers)
        while powers and vanishes(powers[-1]):
            powers.pop()
        return replace(self, powers=tuple(powers), roots=roots if powers else None)

    def mapped(self, change: Callable[[Expression], Any]) -> Realisation:
        """Itself, if nothing changes."""
        old = self.matrices
        A, B, C, D, *powers = new = [change(M) if isinstance(M, Expression) else M for M in old]
        is_same = all(M is N for M, N in zip(old, new, strict=True))
        return self if is_same else Realisation(A, B, C, D).with_powers(powers)

    def response(self, points: Array, at: Point) -> Array:
        """A stack of matrices, one for each value of s or z."""
        A, B, C, D, *powers = map(dense, self.mapped(lambda M: graph.evaluate(M, at)).matrices)
        rising = (points[:, None, None] ** (k + 1) * M for k, M in enumerate(powers))
        return sum(rising, response_at(A, B, C, D, points))


def static(D: Any) -> Realisation:
    return Realisation(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D)


def polynomial(listed: Sequence[Any], roots: Vector | None = None) -> Realisation:
    """From matrices, the highest power first."""
    return static(listed[-1]).with_powers(listed[-2::-1], roots)


def coefficients(G: Realisation) -> list[Any] | None:
    """Those of a scalar polynomial, from the highest power down; None for any other system."""
    return None if G.states or G.shape != (1, 1) else [*G.powers[::-1], G.D]


def roots_of(G: Realisation) -> Vector | None:
    """Those of a numeric scalar polynomial."""
    from bmilang.numerics.linalg.roots import polynomial_roots

    if (listed := coefficients(G)) is None or not G.is_numeric:
        return None
    if not G.powers:
        return np.zeros(0, complex)
    return polynomial_roots(np.ravel(listed)) if G.roots is None else G.roots


def right_fraction(N: Sequence[Any], D: Sequence[Any]) -> Realisation:
    """N(s) D(s)⁻¹ in block companion form, for a monic D.

    Both list matrices from the highest power down, and D leaves out its leading identity.
    """
    outputs, inputs = N[0].shape
    if not D:
        return static(N[0])
    padded: list[Any] = [np.zeros((outputs, inputs))] * (len(D) + 1 - len(N)) + list(N)
    direct, *rest = padded
    n = len(D) * inputs
    feedback, C = join([list(D)]), join([rest])
    A = join([[-feedback], [np.eye(n - inputs, n)]])
    C = C - direct @ feedback if len(N) > len(D) else C
    return Realisation(A, np.eye(n, inputs), C, direct)


def in_series(first: Realisation, *others: Realisation) -> Realisation:
    """In the order of the signal. The states of a later system come first."""
    if len(others) != 1:
        systems, half = (first, *others), (len(others) + 1) // 2
        return in_series(in_series(*systems[:half]), in_series(*systems[half:])) if half else first
    G, H = first, others[0]
    A = stacked([[H.A, product(H.B, G.C)], [zero_block(G.states, H.states), G.A]])
    B, C = stacked([[product(H.B, G.D)], [G.B]]), stacked([[H.C, product(H.D, G.C)]])
    plain = Realisation(A, B, C, product(H.D, G.D))
    return _with_derivatives(G, H, plain) if G.powers or H.powers else plain


def _with_derivatives(G: Realisation, H: Realisation, plain: Realisation) -> Realisation:
    """G, then H, where `plain` is the same for their proper parts.

    The input and output matrices are then polynomials, and s (sI - A)⁻¹ = I + A (sI - A)⁻¹
    lowers their degrees one by one.
    """
    POLYNOMIAL_DEGREE.require(len(G.powers) + len(H.powers))
    A, in_G, in_H = plain.A, np.zeros((G.states, G.shape[1])), np.zeros((H.shape[0], H.states))
    B = [plain.B, *(join([[product(H.B, M)], [in_G]]) for M in G.powers)]
    C = [plain.C, *(join([[in_H, product(M, G.C)]]) for M in H.powers)]
    D: list[list[tuple[Any, ...]]] = [[] for _ in range(len(B) + len(C) - 1)]
    for i, left in enumerate([H.D, *H.powers]):
        # A zero, as in a power of s, need only give the one new degree its shape.
        for j in [len(G.powers)] if i and is_zero(left) else range(len(B)):
            D[i + j].append((left, G.powers[j - 1] if j else G.D))
    while plain.states and len(C) > 1:
        top = C.pop()
        C[-1] = total((C[-1],), (top, A))
        for j, right in enumerate(B):
            D[len(C) - 1 + j].append((top, right))
    while plain.states and len(B) > 1:
        top = B.pop()
        B[-1] = total((B[-1],), (A, top))
        D[len(B) - 1].append((C[0], top))
    direct, *powers = (total(*products) for products in D)
    roots = [None if plain.states else roots_of(part) for part in (G, H)]
    joined = None if roots[0] is None or roots[1] is None else np.append(roots[0], roots[1])
    return Realisation(A, B[0], C[0], direct).with_powers(powers, joined)


def in_parallel(*terms: Realisation) -> Realisation:
    dynamic = [G for G in terms if G.states] or [terms[0]]
    A = diagonal(*(G.A for G in dynamic)) if len(dynamic) > 1 else dynamic[0].A
    B, C = stacked([[G.B] for G in dynamic]), stacked([[G.C for G in dynamic]])
    degrees = itertools.zip_longest(*(G.powers for G in terms))
    powers = [total(*((M,) for M in same if M is not None)) for same in degrees]
    return Realisation(A, B, C, summed([G.D for G in terms])).with_powers(powers)


def side_by_side(*systems: Realisation) -> Realisation:
    degree = max(len(G.powers) for G in systems)
    padded = [G.matrices + [zero_block(*G.shape)] * (degree - len(G.powers)) for G in systems]
    A, B, C, D, *powers = (diagonal(*blocks) for blocks in zip(*padded, strict=True))
    return Realisation(A, B, C, D, tuple(powers))


def on_channels(G: Realisation, channels: int) -> Realisation:
    A, B, C, D, *powers = (repeated(M, channels) for M in G.matrices)
    return Realisation(A, B, C, D, tuple(powers))


def partitioned(P: Realisation, ny: int, nu: int) -> list[Any]:
    """The nine matrices of the plant whose last outputs are y, and last inputs u."""
    (A, B, C, D), nz, nw = P, P.shape[0] - ny, P.shape[1] - nu
    direct = D[:nz, :nw], D[:nz, nw:], D[nz:, :nw], D[nz:, nw:]
    return [A, B[:, :nw], B[:, nw:], C[:nz], C[nz:], *direct]


def closed(plant: Sequence[Any], K: Realisation) -> Realisation:
    """The loop of a plant's nine matrices under u = K y, for a proper K, whose states come last."""
    if not K.states:
        return Realisation(*closed_by_gain(plant, K.D))
    return Realisation(*closed_by_gain(augmented(plant, K.states), join([[K.D, K.C], [K.B, K.A]])))


def in_feedback(G: Realisation, K: Realisation, sign: int) -> Realisation:
    (A, B, C, D), K = G, K if sign > 0 else Realisation(K.A, K.B, -K.C, -K.D)
    if G.is_numeric and not G.states and K.states and not K.is_numeric:
        # In a sensitivity, K is the whole loop: as a controller it would hide its plant.
        (p, m), n = G.shape, K.states
        ports = np.zeros((n, m)), K.B, np.zeros((p, n)), K.C, np.zeros((p, m)), np.eye(p), np.eye(m)
        return closed([K.A, *ports, K.D], G)
    return closed([A, B, B, C, C, D, D, D, D], K)
