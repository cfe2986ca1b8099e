"""A peer for any BMI: fix one group of variables, solve for the other through cvxpy, and swap."""

import time
from contextlib import suppress

import cvxpy as cp
import numpy as np
import scipy.linalg

from bmilang.compiler.model import factors_in
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.rewrites.chain import Answer, Chain
from bmilang.compiler.rewrites.change_variables.rewrite import ChangeVariables
from bmilang.compiler.rewrites.lower_atoms import LowerAtoms
from bmilang.compiler.space import Space
from bmilang.language.constraints import Equality
from bmilang.language.expressions.graph import topological_order

MOST_ROUNDS, LEAST_GAIN = 50, 1e-4
# Clarabel's points miss by about this much, which is not held against the peer.
TOLERANCE = 1e-6


def alternate(model, seconds):
    """The least cost from a zero gain and from each LQR gain; inf if no LMI certifies any."""
    factors = factors_in(model.expressions())
    gains = [v for v in factors if not (v.symmetric and v.size > 1)]
    gains = gains or [v for v in model.variables if v.size > 1 and not v.symmetric]
    gains = gains if gains and set(gains) != set(factors) else model.multiplying
    # A multiplier cannot start at zero.
    firsts = (np.eye(*v._dims) * (v.size == 1 or v.symmetric) for v in gains)
    zero = {
        v: v._unpack(np.clip(v._pack(M), v._low, v._high))
        for v, M in zip(gains, firsts, strict=True)
    }
    starts = [zero, *({**zero, **own} for own in _regulators(model, gains) if own)]
    return min(_alternated(model, start, time.process_time() + seconds) for start in starts)


def _alternated(model, fixed, deadline):
    factors, best = factors_in(model.expressions()), np.inf
    for step in range(2 * MOST_ROUNDS):
        point = _solved(model.with_values(fixed))
        if point is None or time.process_time() > deadline:
            break
        point = model.completed({**fixed, **point})
        violation, cost = model.rank(point)
        if violation > TOLERANCE or (step % 2 == 0 and cost > best - LEAST_GAIN * abs(cost)):
            break
        best, fixed = min(best, cost), {v: point[v] for v in factors if v not in fixed}
    return best


def _solved(model):
    """By Clarabel. The compiler only takes Schur complements, as a user would."""
    chain = Chain(model, (LowerAtoms, ChangeVariables))
    if chain.model.degree > 1 or not chain.model.variables:
        return None
    space = Space.of(chain.model.variables)
    x, zero, (low, high) = cp.Variable(space.size), np.zeros(space.size), space.bounds

    def stated(expression):
        F = Operator.of(expression, space)
        flat = F.jacobian(zero).reshape(space.size, -1).T @ x + F.value(zero).ravel()
        return cp.reshape(flat, F.shape, order="C")

    constraints = [x[k] >= low[k] for k in np.flatnonzero(np.isfinite(low))]
    constraints += [x[k] <= high[k] for k in np.flatnonzero(np.isfinite(high))]
    for c in chain.model.constraints:
        F = stated(c.expression)
        is_equality = isinstance(c, Equality)
        constraints.append(F == 0 if is_equality else F + F.T << 0 if c._is_matrix else F <= 0)
    cost = cp.sum(stated(chain.model.cost._expressions()[0]))
    with suppress(cp.SolverError):
        cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
    return None if x.value is None else chain.invert(Answer(space.point(x.value))).point


def _regulators(model, gains):
    """For each gain K in some A + B K: its LQR value in continuous time, and in discrete time."""
    continuous, discrete = {}, {}
    for node in topological_order(model.expressions()):
        own = node.variables() if node.ndim == 2 and node.degree == 1 else []
        if len(own) != 1 or not any(own[0] is K for K in gains) or own[0] in continuous:
            continue
        (K,), n = own, node.shape[1]
        if node.shape != (n, n) or K.ndim != 2 or K.shape[1] != n or K._count < K.size:
            continue
        F = Operator.of(node, Space.of(own))
        A, B = F.value(np.zeros(K.size)), F.jacobian(np.zeros(K.size))[::n, :, 0].T
        weights = np.eye(n), np.eye(B.shape[1])
        with suppress(np.linalg.LinAlgError, ValueError):
            if A.any():
                continuous[K] = -B.T @ scipy.linalg.solve_continuous_are(A, B, *weights)
                X = scipy.linalg.solve_discrete_are(A, B, *weights)
                discrete[K] = -np.linalg.solve(weights[1] + B.T @ X @ B, B.T @ X @ A)
    return continuous, discrete
