"""A matrix of factored transfer functions in state space, with each shared pole realised once.

Each entry is a cascade of sections, and the poles common to a column come first and serve all of
it. A pole that would still have too many copies is split off as a partial fraction. Either can
cancel digits, so the result is compared with the factored form.
"""

from collections import Counter
from functools import reduce
from operator import and_

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.transfer.principal_part import principal_part
from bmilang.numerics.transfer.sections import (
    Matrices,
    cascade,
    decay,
    group,
    in_series,
    sample_points,
)
from bmilang.numerics.transfer.shared_roots import Factored, matched

Table = list[list[Factored]]

# Stable poles keep their spare copies, which do no harm, if sharing leaves a larger error.
_ACCURATE = 1e-8
# Errors are relative to the gain, but to no less than this share of an entry's peak.
_STOP_BAND = 1e-4
# A discrete integrator, computed from coefficients, may lie this far inside the unit circle.
_ON_THE_CIRCLE = 1e-9


def realise(table: Table, discrete: bool) -> tuple[Matrices, float]:
    """Return the system, and the relative error of its response."""
    entries = matched([entry for row in table for entry in row], discrete)
    table = [entries[k : k + len(table[0])] for k in range(0, len(entries), len(table[0]))]
    holders = Counter(p for entry in entries for p in dict.fromkeys(entry.poles) if p.imag >= 0)
    shared = [p for p, count in holders.items() if count > 1]
    degrees = {p: len(principal_part(table, p)[0]) // (2 if p.imag else 1) for p in shared}
    unstable = [p for p in shared if decay(p, discrete) <= _ON_THE_CIRCLE * discrete]
    found = []
    for poles in (shared, unstable):
        needed = {p: degrees[p] for p in poles}
        plans = [(_poles_to_split(T, needed), T) for T in (table, _transposed(table))]
        for split, T in sorted(plans, key=lambda plan: (len(plan[0]), len(plan[1][0]))):
            A, B, C, D = _by_columns(T, needed, split, discrete)
            if T is not table:
                # Reversing the states keeps A upper quasi-triangular.
                A, B, C, D = A.T[::-1, ::-1].copy(), C.T[::-1].copy(), B.T[:, ::-1].copy(), D.T
            found.append(((A, B, C, D), _error(A, B, C, D, entries, discrete)))
            if found[-1][1] <= _ACCURATE:
                return found[-1]
    return min(found, key=lambda pair: pair[1])


def _error(
    A: Array, B: Array, C: Array, D: Array, entries: list[Factored], discrete: bool
) -> float:
    errors = [0.0]
    for (i, j), (zeros, poles, gain, *_) in zip(np.ndindex(D.shape), entries, strict=True):
        if len(poles):
            s = sample_points(zeros, poles, discrete)[:, None]
            exact = gain * np.exp(np.log(s - zeros).sum(axis=1) - np.log(s - poles).sum(axis=1))
            found = [C[i] @ np.linalg.solve(x * np.eye(len(A)) - A, B[:, j]) + D[i, j] for x in s]
            # A zero cannot be resolved below the gain at higher frequencies.
            scale = np.maximum.accumulate(abs(exact[::-1]))[::-1] + _STOP_BAND * abs(exact).max()
            errors.append((abs(found - exact) / scale).max())
    return float(max(errors))


def _transposed(table: Table) -> Table:
    return [list(column) for column in zip(*table, strict=True)]


def _common(
    column: list[Factored], needed: dict[complex, int], split: list[complex]
) -> tuple[Counter, list[Counter]]:
    """The poles common to all those entries that share any, and those that each entry keeps."""
    kept = [Counter(p for p in entry.poles if _upper(p) not in split) for entry in column]
    eligible = [Counter(p for p in poles.elements() if _upper(p) in needed) for poles in kept]
    holders = Counter(p for poles in eligible for p in poles)
    sharing = [poles for poles in eligible if any(holders[p] > 1 for p in poles)]
    return reduce(and_, sharing) if sharing else Counter(), kept


def _upper(pole: complex) -> complex:
    return complex(pole.real, abs(pole.imag))


def _poles_to_split(table: Table, needed: dict[complex, int]) -> list[complex]:
    split: list[complex] = []
    while True:
        copies: Counter = Counter()
        for column in _transposed(table):
            common, kept = _common(column, needed, split)
            copies += sum((poles - common for poles in kept), common)
        spare = [pole for pole, count in needed.items() if copies[pole] > count]
        if not spare:
            return split
        split += spare


def _by_columns(
    table: Table, needed: dict[complex, int], split: list[complex], discrete: bool
) -> Matrices:
    parts = [principal_part(table, pole) for pole in split]
    for column, feed in zip(_transposed(table), np.eye(len(table[0])), strict=True):
        common, kept = _common(column, needed, split)
        size = sum((poles - common).total() for poles in kept) + common.total()
        A, B, C = np.zeros((size, size)), np.zeros((size, 1)), np.zeros((len(column), size))
        start = 0
        for entry, poles, row in zip(column, kept, C, strict=True):
            head, end = common if poles & common else Counter(), start + (poles - common).total()
            states, start = np.r_[start:end, size - head.total() : size], end
            A[np.ix_(states, states)], B[states], row[states] = _entry(entry, head, split, discrete)
        parts.append((A, B * feed, C))
    As, Bs, Cs = zip(*parts, strict=True)
    D = np.array([[e.gain * (len(e.zeros) == len(e.poles)) for e in row] for row in table])
    return *balance(scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)), D


def _entry(
    entry: Factored, common: Counter, split: list[complex], discrete: bool
) -> tuple[Array, Array, Vector]:
    """A, B and C without the split poles. The last states are those of the common poles."""
    unclaimed, own, factors = common.copy(), [], []
    early_zeros: list[complex] = []
    early_poles: list[complex] = []
    for zeros, poles in group(entry.zeros, entry.poles):
        gone = [p for p in poles if _upper(p) in split]
        kept = Counter(poles) - Counter(gone)
        if not gone and not kept & unclaimed:
            own.append((zeros, poles))
            continue
        early_poles += (kept - unclaimed).elements()
        unclaimed -= kept
        if gone and kept:
            # A complex pair of zeros cannot be divided, so each side gets a real root of its size.
            projected = zeros[0].real + np.sqrt(2) * abs(zeros[0].imag)
            gone.append(projected)
            early_zeros.append(projected)
        if gone:
            factors.append((zeros, gone))
        else:
            early_zeros += zeros
    chains = (group(np.zeros(0), np.array(p)) for p in (list(common.elements()), early_poles))
    A, B, C, D = in_series(*(cascade(chain, 1.0, discrete) for chain in chains))
    # Zeros act next to their own poles: behind faster ones they would cancel digits.
    for zero in early_zeros:
        C, D = C @ (A - zero * np.eye(len(A))), C @ B
    A, B, C, _ = in_series((A, B, C.real, D.real), cascade(own, entry.gain, discrete))
    # The partial fractions of f(s) C (sI - A)⁻¹ at the poles of A are C f(A) (sI - A)⁻¹.
    for zeros, poles in factors:
        for k, pole in enumerate(poles):
            divided = C @ np.linalg.inv(A - pole * np.eye(len(A)))
            C = C + (pole - zeros[k]) * divided if k < len(zeros) else divided
    return A, B, C[0].real
