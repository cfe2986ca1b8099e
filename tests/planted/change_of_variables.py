"""State feedback written with P and K, which is convex in other variables."""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import Plant, close, h2_norm, is_stable, require_negative, static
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


FAMILIES = [decay_rate, fixed_mode, regulator, sampled_regulator, free_control, unseen_mode]
