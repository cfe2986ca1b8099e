"""State feedback written with P and K, and other models that are convex in other variables."""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import Plant, close, h2_norm, is_stable, require_at_most, require_negative, static
from .lmi import Lyapunov, controllable, require_decrease
from .verdicts import FEASIBLE, INFEASIBLE, Truth, require


class Feedback(Lyapunov):
    """The same with one control u = Kx, in a unit of its own."""

    def __init__(self, units, A, B, dt=0):
        super().__init__(units, A, dt)
        self.K, self.u_unit = bl.Variable(B.T.shape, name="K"), units.factor()
        self.loop = self.A + (self.rate * self.u_unit * self.Ti @ B) @ self.K

    def gain(self, result):
        return self.u_unit * result[self.K] @ self.Ti


def _loop(A, B, K, C, effort):
    """From a disturbance on each state to Cx and the weighted control."""
    n = len(A)
    outputs = np.vstack([C, np.zeros((1, n)), np.eye(n)])
    D = np.zeros((len(outputs), n + 1))
    D[len(C), n] = effort
    return close(Plant.of(A, np.hstack([np.eye(n), B]), outputs, D, ny=n), static(K))


def _solve_decay(units, truth, A, B, alpha, is_strict):
    stated, eye = Feedback(units, A, B), np.eye(len(A))

    def cost_of_point(result):
        P, K = stated.plain(result), stated.gain(result)
        require_negative([eye, -P])
        require_decrease(P, A + B @ K, 2 * alpha * P, abs(A) + abs(B @ K))
        decays = is_stable(_loop(A, B, K, eye, 0)[0], 0, 0.999 * alpha)
        require(decays, "the gain does not give the decay rate")
        return 0.0

    decrease = units.negative([bl.he(stated.P @ stated.loop), 2 * alpha * stated.rate * stated.P])
    constraints = [bl.strict(decrease) if is_strict else decrease, stated.P >> stated.identity]
    return units.solve(truth, [], constraints, cost_of_point)


def decay_rate(rng, units):
    return _solve_decay(units, FEASIBLE, *controllable(rng), is_strict=rng.random() < 0.5)


def fixed_mode(rng, units):
    """No gain moves one mode, which is too slow or just fast enough. An exact shear hides it."""
    n, mode = rng.integers(2, 4), rng.choice([-1, -0.125, 0.125, 1])
    A, shear = np.eye(n, k=1), np.eye(n)
    A[-2], A[-1, -1] = rng.integers(-2, 3, n), mode
    shear[-1, :-1] = rng.integers(-1, 2, n - 1)
    A, B = shear @ A @ (2 * np.eye(n) - shear), shear[:, -2:-1]
    alpha = abs(mode) * rng.choice([0.5, 0.875, 1.125])
    truth = FEASIBLE if mode + alpha < 0 else INFEASIBLE
    return _solve_decay(units, truth, A, B, alpha, is_strict=rng.random() < 0.5)


def _solve_regulator(units, truth, A, B, C, effort=1.0, dt=0):
    """The least trace of a P ⪰ 0 that bounds the integral of |Cx|² + |effort · u|²."""
    stated = Feedback(units, A, B, dt)
    P, K, loop, weight = stated.P, stated.K, stated.loop, stated.rate * stated.unit

    def cost_of_point(result):
        P, K = stated.plain(result), stated.gain(result)
        F, size, Q = A + B @ K, abs(A) + abs(B @ K), C.T @ C + effort**2 * K.T @ K
        require_negative([-P])
        if dt:
            require_negative([F.T @ P @ F, -P, Q], size.T @ abs(P) @ size + abs(P) + abs(Q))
        else:
            require_decrease(P, F, Q, size)
        if truth.assumed is not None:  # a mode that costs nothing may stay unstable
            return np.trace(P)
        return max(np.trace(P), h2_norm(_loop(A, B, K, C, effort), dt) ** 2)

    terms = [loop.T @ P @ loop, -P] if dt else [bl.he(P @ loop)]
    terms += [weight * stated.T.T @ C.T @ C @ stated.T]
    if effort:
        terms += [weight * (effort * stated.u_unit) ** 2 * (K.T @ K)]
    return units.solve(truth, [stated.trace], [units.negative(terms), P >> 0], cost_of_point)


def _companion(rng, n):
    A = np.eye(n, k=1)
    A[-1] = rng.standard_normal(n)
    return A, np.eye(n)[:, -1:]


def _riccati_trace(A, B, C, effort=1.0, dt=0):
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    return np.trace(solve(A, B, C.T @ C, effort**2 * np.eye(1)))


def regulator(rng, units, dt=0):
    (A, B), effort = _companion(rng, rng.integers(2, 4)), 10 ** rng.uniform(-1, 1)
    data = (A, B, np.diag(rng.uniform(0.3, 3, len(A))), effort, dt)
    return _solve_regulator(units, Truth.at(_riccati_trace(*data)), *data)


def sampled_regulator(rng, units):
    return regulator(rng, units, dt=1)


def free_control(rng, units):
    """The infimum needs an infinite gain, under which the last state is the others' control."""
    A, B = _companion(rng, rng.integers(2, 4))
    least = _riccati_trace(A[:-1, :-1], A[:-1, -1:], np.eye(len(A) - 1))
    return _solve_regulator(units, Truth.at(least), A, B, np.eye(len(A)), effort=0.0)


def unseen_mode(rng, units):
    """The cost does not see an unstable mode. A singular P leaves it alone, and is cheaper."""
    seen, drive = _companion(rng, rng.integers(1, 3))
    n = len(seen)
    A = scipy.linalg.block_diag(seen, rng.uniform(0.5, 2))
    B, C = np.vstack([drive, [[1.0]]]), np.eye(n, n + 1)
    least, stabilising = _riccati_trace(seen, drive, np.eye(n)), _riccati_trace(A, B, C)
    return _solve_regulator(units, Truth.at(least, is_convex=False, assumed=stabilising), A, B, C)


def _perturbed_mode(rng):
    """The control moves the first state. The second decays, but for a term of size `reach`."""
    A, reach = np.array([rng.integers(-2, 3, 2), [0, -1.0]]), rng.choice([0.5, 0.875, 1.125, 2])
    return A, np.eye(2, 1), reach, FEASIBLE if reach < 1 else INFEASIBLE


def delayed_mode(rng, units):
    """That term is delayed, and the S of a Krasovskii functional goes through the congruence."""
    A, B, reach, truth = _perturbed_mode(rng)
    stated, S = Feedback(units, A, B), bl.Variable((2, 2), symmetric=True, name="S")
    Ad, unit = np.diag([0, reach]), units.factor()

    def cost_of_point(result):
        P, F = stated.plain(result), A + B @ stated.gain(result)
        R = stated.Ti.T @ result[S] @ stated.Ti * unit / stated.unit / stated.rate
        require_negative([np.eye(2), -P])
        require_decrease(P, F, R + P @ Ad @ np.linalg.solve(R, Ad.T @ P))
        return 0.0

    cross = stated.rate * stated.P @ stated.Ti @ Ad @ stated.T
    first = units.sum([bl.he(stated.P @ stated.loop), unit * S])
    decrease = bl.strict(bl.bmat([[first, cross], [cross.T, -unit * S]]) << 0)
    return units.solve(truth, [], [decrease, stated.P >> stated.identity], cost_of_point)


def uncertain_mode(rng, units):
    """That term is a bounded perturbation, and its multiplier must be inverted."""
    A, B, reach, truth = _perturbed_mode(rng)
    stated, multiplier = Feedback(units, A, B), units.factor() * bl.Variable(name="eps")
    H, E = np.eye(2, 1, -1), reach * np.eye(1, 2, 1)

    def cost_of_point(result):
        P, F = stated.plain(result), A + B @ stated.gain(result)
        eps = float(result[multiplier]) / stated.unit
        require_negative([np.eye(2), -P])
        require_decrease(P, F, eps * E.T @ E + P @ H @ H.T @ P / eps)
        return 0.0

    cross, seen = stated.P @ stated.Ti @ H, E @ stated.T
    first = units.sum([bl.he(stated.P @ stated.loop) / stated.rate, multiplier * (seen.T @ seen)])
    decrease = bl.strict(bl.bmat([[first, cross], [cross.T, -multiplier * np.eye(1)]]) << 0)
    return units.solve(truth, [], [decrease, stated.P >> stated.identity], cost_of_point)


def jumping_regulator(rng, units):
    """Each mode has its own P and K. The coupled Riccati equations give the least cost."""
    plants, chances = [_companion(rng, 2) for _ in range(2)], rng.dirichlet([2, 2], 2)
    X, eye = np.zeros((2, 2, 2)), np.eye(2)
    for _ in range(2000):
        for k, ((A, B), M) in enumerate(zip(plants, np.tensordot(chances, X, 1), strict=True)):
            X[k] = eye + A.T @ (M - M @ B @ B.T @ M / (1 + B.T @ M @ B)) @ A
        X = np.clip((X + X.transpose(0, 2, 1)) / 2, -1e6, 1e6)
    if abs(X).max() > 1e4:
        return jumping_regulator(rng, units)
    (T, Ti), u = units.frame(2), units.factor()
    P, K = [bl.Variable((2, 2), symmetric=True) for _ in X], [bl.Variable((1, 2)) for _ in X]

    def cost_of_point(result):
        plain = np.array([Ti.T @ result[one] @ Ti for one in P])
        for k, (A, B) in enumerate(plants):
            gain, M = u * result[K[k]] @ Ti, np.tensordot(chances[k], plain, 1)
            require_negative([-plain[k]])
            require_negative([(A + B @ gain).T @ M @ (A + B @ gain), -plain[k], eye, gain.T @ gain])
        return plain.sum(axis=0).trace()

    constraints = [one >> 0 for one in P]
    for k, (A, B) in enumerate(plants):
        F, M = Ti @ A @ T + u * Ti @ B @ K[k], units.sum([chances[k, j] * P[j] for j in (0, 1)])
        constraints.append(units.negative([F.T @ M @ F, -P[k], T.T @ T, u**2 * K[k].T @ K[k]]))
    cost = [bl.trace(Ti.T @ one @ Ti) for one in P]
    return units.solve(Truth.at(X.sum(axis=0).trace()), cost, constraints, cost_of_point)


def descriptor_mode(rng, units):
    """That term adds to its rate, and an algebraic state passes the control on."""
    A, B, reach, truth = _perturbed_mode(rng)
    A, (T, Ti), (left, _) = A + np.diag([0, reach]), units.frame(3), units.frame(3)
    P, K = bl.Variable((3, 3), name="P"), bl.Variable((1, 3), name="K")

    def cost_of_point(result):
        gain = result[K] @ Ti
        on_states = gain[:, :2] / (1 - gain[0, 2])
        require(is_stable(_loop(A, B, on_states, np.eye(2), 0)[0]), "the loop is not stable")
        return 0.0

    stored = (left @ np.diag([1.0, 1, 0]) @ T).T @ P
    loop = left @ (np.block([[A, B], [0, 0, -1]]) @ T + np.eye(3, 1, -2) @ K)
    constraints = [stored == stored.T, bl.sym(stored) >> 0, bl.strict(bl.he(P.T @ loop) << 0)]
    return units.solve(truth, [], constraints, cost_of_point)


def compartments(rng, units):
    """Linear copositive levels fall as the gain does, down to its bounds or to a flow of zero."""
    A = rng.integers(1, 5, (3, 3)) * (1 - np.eye(3))
    A -= np.diag(A.sum(axis=0) + 0.5)
    low, B, unit = -rng.uniform(0.5, 4, (1, 3)), np.eye(3, 1), units.factor(3)
    best = np.maximum(low, np.append(-np.inf, -A[0, 1:]))
    truth = Truth.at(np.linalg.solve(A + B @ best, -np.ones(3)).sum())
    K, levels = bl.Variable((1, 3), bounds=(low * unit, None)), bl.Variable(3, nonneg=True)

    def cost_of_point(result):
        gain, x = result[K] / unit, unit * result[levels]
        for k in range(3):
            require_at_most([-gain[0, k]], -best[0, k])
            require_at_most([*((A + B @ gain)[k] * x), 1])
        return x.sum()

    loop = A * unit + B @ K
    constraints = [loop @ levels + 1 <= 0, *(units.at_most([-loop[0, k]]) for k in (1, 2))]
    return units.solve(truth, [unit @ levels], constraints, cost_of_point)


def springs(rng, units):
    """The stiffest chain at a given price. Its compliance is the sum of those of its springs."""
    prices, R = rng.uniform(0.5, 2, 3), np.eye(3) - np.eye(3, k=1)
    a, u, (stiffness, length) = bl.Variable(3, nonneg=True), bl.Variable(3), units.factor(2)

    def cost_of_point(result):
        require_at_most(list(prices * stiffness * result[a]), 1)
        return np.sum(1 / (stiffness * result[a]))

    balance = units.equal([R @ (stiffness * a * (length * R.T @ u))], np.eye(3)[-1])
    constraints = [balance, units.at_most([stiffness * prices @ a], 1)]
    truth = Truth.at(np.sqrt(prices).sum() ** 2)
    return units.solve(truth, [length * u[-1]], constraints, cost_of_point)


FAMILIES = [
    decay_rate,
    fixed_mode,
    regulator,
    sampled_regulator,
    free_control,
    unseen_mode,
    delayed_mode,
    uncertain_mode,
    jumping_regulator,
    descriptor_mode,
    compartments,
    springs,
]
