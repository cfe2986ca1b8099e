"""Removing the states that a connection has only because one system was used twice in it.

Each state remembers its origin. A copy goes if it always equals a fixed combination of the other
copies, or if the outputs cannot tell it from one; this must hold whatever values the variables
take. States of different origins are never merged, so a true cancellation stays visible.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression
from bmilang.language.identities import with_functions_freed
from bmilang.numerics.arrays import Array, dense, is_sparse

if TYPE_CHECKING:
    from bmilang.language.systems.statespace import StateSpace

_MOST_STATES = 400
# Responses that agree to the first share propose a merger; the matrices confirm it to the second.
_SAME_RESPONSE, _SAME_MATRICES = 1e-8, 1e-10
_FREQUENCIES = 4
# A response this far below the largest may be what rounding left of a zero.
_NOISE = 1e-5
# At this size, a variable shows through a coefficient at the level of rounding.
_LARGE = 1e15
# A pole that decays by less than this share of the largest is not known to be stable.
_ON_BOUNDARY = 1e-9


def has_copies(system: StateSpace) -> bool:
    return len(set(system._origins)) < system.nstates


def without_copies(system: StateSpace, even_stable: bool = False) -> StateSpace:
    """Copies in a stable system of numbers do no harm, and by default it keeps its states."""
    if not has_copies(system) or system.nstates > _MOST_STATES or any(map(is_sparse, system)):
        return system
    if not (even_stable or isinstance(system.A, Expression) or unstable_poles(system)):
        return system
    before = np.inf
    while has_copies(system) and system.nstates < before:
        before = system.nstates
        for dual in (False, True):
            if has_copies(system) and (found := _merger(system, dual)) is not None:
                system = _merged(system, *found, dual)
    return system


def unstable_poles(system: StateSpace) -> int:
    """How many, for a dense A of numbers. Those on the boundary count."""
    poles = np.linalg.eigvals(np.nan_to_num(system.A))
    excess = abs(poles) - 1 if system.dt else poles.real
    return int((excess >= -_ON_BOUNDARY * abs(poles).max(initial=0.0)).sum())


def _samples(system: StateSpace, dual: bool) -> list[tuple[Array, Array]]:
    expressions = with_functions_freed(system._expressions())
    variables = graph.variables_of(expressions)
    points = [graph.generic_point(variables, seed) for seed in range(3 if variables else 1)]
    # A variable in other units shows only where it is large.
    points += [{**points[0], v: _LARGE * points[0][v]} for v in variables]
    values = ([dense(graph.evaluate(M, point)) for M in expressions] for point in points)
    return [(A.T, C.T) if dual else (A, B) for A, B, C, _ in values]


@np.errstate(all="ignore")
def _merger(system: StateSpace, dual: bool) -> tuple[Array, Array] | None:
    """The states to keep, and the V with x = V x[kept]; None if all are needed."""
    samples, n = _samples(system, dual), system.nstates
    if not all(np.isfinite(M).all() and M.size for sample in samples[:3] for M in sample):
        return None
    families = defaultdict(list)
    for state, origin in enumerate(system._origins):
        families[origin].append(state)
    V, count = np.eye(n), max([_FREQUENCIES, *map(len, families.values())])
    X = np.hstack([_responses(A - (system.dt > 0) * np.eye(n), B, count) for A, B in samples[:3]])
    for first, *others in families.values():
        basis = [first]
        for state in others:
            sizes = abs(X[[*basis, state]]).max(axis=0)
            sizes += _NOISE * sizes.max() + 1e-300
            rows, row = X[basis] / sizes, X[state] / sizes
            weights = np.linalg.lstsq(rows.T, row)[0]
            if np.linalg.norm(weights @ rows - row) <= _SAME_RESPONSE * np.linalg.norm(row):
                V[state, state], V[state, basis] = 0.0, [float(f"{w:.13g}") for w in weights]
                V[state, basis] *= abs(weights) * abs(rows).max(axis=1) > 1e-11 * abs(row).max()
            else:
                basis.append(state)
    kept = np.flatnonzero(V.diagonal())
    finite = (sample for sample in samples if all(np.isfinite(M).all() for M in sample))
    is_exact = all(_is_invariant(A, B, V[:, kept], kept) for A, B in finite)
    return (kept, V[:, kept]) if is_exact and len(kept) < n else None


def _responses(A: Array, B: Array, count: int) -> Array:
    """Of the states, at points that are spread over the time scales and clear of the poles."""
    sizes = abs(np.linalg.eigvals(A))
    sizes = sizes[sizes > 1e-6 * sizes.max()] if sizes.any() else np.ones(1)
    points = (0.83 + 0.71j) * np.geomspace(sizes.min() / 1.3, sizes.max() * 1.3, count)
    X = np.hstack(list(np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])))
    return np.hstack([X.real, X.imag])


def _is_invariant(A: Array, B: Array, V: Array, kept: Array) -> bool:
    moved, terms = np.hstack([A @ V, B]), np.hstack([abs(A) @ abs(V), abs(B)])
    return bool(
        (abs(moved - V @ moved[kept]) <= _SAME_MATRICES * (terms + abs(V) @ terms[kept])).all()
    )


def _merged(system: StateSpace, kept: Array, V: Array, dual: bool) -> StateSpace:
    selection = np.eye(system.nstates)[kept]
    left, right = (V.T, selection.T) if dual else (selection, V)
    A, B, C, D = system
    merged = system._like(left @ A @ right, left @ B, C @ right, D)
    return merged._from([system._origins[state] for state in kept])
