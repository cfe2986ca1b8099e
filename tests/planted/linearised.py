"""A full-order controller or filter with one P for two vertices, the second with weaker noise.

So P cannot be eliminated, and yet the optimum is that of two Riccati equations.
"""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import Plant, close, h2_norm
from .units import StatedPlant
from .verdicts import FEASIBLE, INFEASIBLE, Truth


def _plant(rng, dt, is_filter):
    n = rng.integers(1, 4)
    A, B, C = np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(1, n)
    A[-1] = rng.standard_normal(n)
    poles = np.linalg.eigvals(A)
    if is_filter:
        A = A * 0.7 / abs(poles).max() if dt else A - (poles.real.max() + 0.5) * np.eye(n)
    B1, C1 = (np.eye(n, n + 1) * rng.uniform(0.5, 2, n + 1) for _ in range(2))
    last = np.eye(n + 1)[:, -1:]
    D12 = np.eye(n + 1, 1) if is_filter else last
    return Plant(
        A, B1, B * (not is_filter), C1.T, C, 0 * last @ last.T, D12, last.T, np.zeros((1, 1))
    )


def _least_h2(plant, dt):
    """The squared norm under a Kalman filter and the best state feedback."""
    A, B1, B2, C1, C2, _, D12, *_ = plant
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    Y = solve(A.T, C2.T, B1 @ B1.T, np.eye(1))
    L = A @ Y @ C2.T / (1 + C2 @ Y @ C2.T) if dt else Y @ C2.T
    F = -D12.T @ C1
    if B2.any():
        X = solve(A, B2, C1.T @ C1, np.eye(1))
        F = -B2.T @ X @ A / (1 + B2.T @ X @ B2) if dt else -B2.T @ X
    return h2_norm(close(plant, (A + B2 @ F - L @ C2, L, F, np.zeros((1, 1)))), dt) ** 2


def _solve(rng, units, dt=0, is_filter=False, level=None):
    """`level` is a limit on the cost, as a share of the least."""
    plant = _plant(rng, dt, is_filter)
    stated, least, n = StatedPlant(units, plant, dt), _least_h2(plant, dt), len(plant.A)
    shapes = {"AK": (n, n), "BK": (n, 1), "CK": (1, n)}
    K = [bl.Variable(shape, name=name) for name, shape in shapes.items()]
    A, B, C, _ = stated.plant.close(bl.StateSpace(*K, dt=stated.plant.dt))
    T, Ti = units.frame(2 * n)
    A, B, C = Ti @ A @ T, Ti @ B, C @ T
    A, B, C = units.either((A, B, C), (A.T, C.T, B.T))
    P, unit = bl.Variable((2 * n, 2 * n), symmetric=True, name="P"), units.factor()
    change = [A.T @ P @ A, -P] if dt else [P @ A, A.T @ P]
    constraints = [units.negative([*change, share * unit * C.T @ C]) for share in (1, 0.5)]
    cost = bl.trace(units.either(B.T @ P @ B, P @ B @ B.T)) / unit / stated.norm_units["h2"] ** 2

    def cost_of_point(result):
        controller = stated.plain_controller([*(result[M] for M in K), np.zeros((1, 1))])
        return h2_norm(close(plant, controller), dt) ** 2

    if level is None:
        return units.solve(Truth.at(least), [cost], [*constraints, P >> 0], cost_of_point)
    constraints += [units.at_most([cost], level * least), bl.strict(P >> 0)]
    truth = FEASIBLE if level > 1 else INFEASIBLE
    return units.solve(truth, [], constraints, lambda r: max(cost_of_point(r) / least - level, 0))


def controller(rng, units):
    return _solve(rng, units)


def sampled_controller(rng, units):
    return _solve(rng, units, dt=1)


def estimator(rng, units):
    return _solve(rng, units, dt=rng.integers(2), is_filter=True)


def limited(rng, units):
    return _solve(rng, units, is_filter=rng.random() < 0.5, level=rng.choice([0.5, 0.99, 1.01, 2]))


FAMILIES = [controller, sampled_controller, estimator, limited]
