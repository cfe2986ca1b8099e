"""H∞ and H2 controllers with as many states as the plant."""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import NORMS, Plant, best_of_gains, close
from .units import OPTIONS, StatedPlant
from .verdicts import Claim, Truth, judge


def _design(rng, units, plant, low, high=None, norm="hinf", dt=0, orders=("full",)):
    """Ask for the optimum, which is in [low, high], or for a target above or below it.

    Each of the `orders` can reach `high`. A lower one has the full-order optimum as its bound.
    """
    truth, stated = Truth(low, high or low, is_convex=False), StatedPlant(units, plant, dt)
    unit, options = stated.norm_units[norm], {"starts": 1, **OPTIONS}
    side, room = rng.choice(["none", "above", "below"], p=[0.4, 0.4, 0.2]), 10 ** rng.uniform(-2, 0)
    order = "full"
    if side == "above" or (side == "below" and low):
        order = orders[rng.integers(len(orders))]
        target = truth.high * (1 + room) if side == "above" else low / (1 + room)
        truth = truth._replace(target=target, needs_optimum=False)
        options["target"] = target * unit
    result = bl.synthesize(stated.plant, order, norm, **options)

    def achieved():
        return NORMS[norm](close(plant, stated.plain_controller(result.controller)), dt)

    return judge(truth, Claim.of(result, unit), achieved)


def regular_plant(rng, n):
    """z is an output and the control, w a load and the noise; no mode is nearly hidden."""
    while True:
        A, (b1, b2, c1, c2) = rng.standard_normal((n, n)), rng.standard_normal((4, n))
        shifted = [A - pole * np.eye(n) for pole in np.linalg.eigvals(A)]
        tests = [np.vstack([M.T, b]) for M in shifted for b in (b1, b2)]
        tests += [np.vstack([M, c]) for M in shifted for c in (c1, c2)]
        if np.linalg.svd(tests, compute_uv=False).min() > 0.2:
            D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
            return Plant.of(A, np.transpose([b1, 0 * b1, b2]), [c1, 0 * c1, c2], D)


def _riccati(A, R, Q):
    """The stabilising X ⪰ 0 with A'X + XA + XRX + Q = 0, or None."""
    n, H = len(A), np.block([[A, R], [-Q, -A.T]])
    if abs(np.linalg.eigvals(H).real).min() < 1e-7:
        return None
    U = scipy.linalg.schur(H, sort="lhp")[1]
    X = np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    return X if np.linalg.eigvalsh(X + X.T)[0] > 0 else None


def _least_hinf(plant, sees_states=False):
    """By bisection on the conditions of Doyle, Glover, Khargonekar and Francis, "State-space
    solutions to standard H2 and H∞ control problems"."""
    A, B1, B2, C1, C2 = plant[:5]
    low, high = 1e-3, 1e6
    for _ in range(30):
        gamma = np.sqrt(low * high)
        X = _riccati(A, B1 @ B1.T / gamma**2 - B2 @ B2.T, C1.T @ C1)
        Y = 0 * A if sees_states else _riccati(A.T, C1.T @ C1 / gamma**2 - C2.T @ C2, B1 @ B1.T)
        if X is None or Y is None or abs(np.linalg.eigvals(X @ Y)).max() >= gamma**2:
            low = gamma
        else:
            high = gamma
    return high


def hinf(rng, units):
    plant = regular_plant(rng, rng.integers(1, 4))
    return _design(rng, units, plant, _least_hinf(plant))


def sampled_hinf(rng, units):
    """The bilinear map keeps the optimum."""
    plant, step = regular_plant(rng, rng.integers(1, 4)), 10 ** rng.uniform(-3, -0.7)
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant
    B, C, D = np.hstack([B1, B2]), np.vstack([C1, C2]), np.block([[D11, D12], [D21, D22]])
    M = np.linalg.inv(np.eye(len(A)) - step / 2 * A)
    sampled = Plant.of(2 * M - np.eye(len(A)), step * M @ B, C @ M, D + step / 2 * C @ M @ B)
    return _design(rng, units, sampled, _least_hinf(plant), dt=step)


def h2(rng, units):
    """The regulator's cost, and that of the error in its estimated control."""
    A, B1, B2, C1, C2, *_ = plant = regular_plant(rng, rng.integers(1, 4))
    X = scipy.linalg.solve_continuous_are(A, B2, C1.T @ C1, 1)
    Y = scipy.linalg.solve_continuous_are(A.T, C2.T, B1 @ B1.T, 1)
    square = np.trace(B1.T @ X @ B1) + np.trace(B2.T @ X @ Y @ X @ B2)
    return _design(rng, units, plant, np.sqrt(square), norm="h2")


def sampled_h2(rng, units):
    """The same, with an estimate that uses the current measurement."""
    A, B1, B2, C1, C2, *_ = plant = regular_plant(rng, rng.integers(1, 4))
    X = scipy.linalg.solve_discrete_are(A, B2, C1.T @ C1, 1)
    Y = scipy.linalg.solve_discrete_are(A.T, C2.T, B1 @ B1.T, 1)
    error, F = Y - Y @ C2.T @ C2 @ Y / (1 + C2 @ Y @ C2.T), B2.T @ X @ A
    square = np.trace(B1.T @ X @ B1) + np.trace(F @ error @ F.T / (1 + B2.T @ X @ B2))
    return _design(rng, units, plant, np.sqrt(square), norm="h2", dt=1)


def no_noise(rng, units):
    """A singular plant: all states are measured exactly, so state feedback is optimal."""
    n, norm = rng.integers(1, 3), rng.choice(["hinf", "h2"])
    A, B1, B2, C1, *_ = plant = regular_plant(rng, n)
    plant = plant._replace(C2=np.eye(n), D21=np.zeros((n, 2)), D22=np.zeros((n, 1)))
    X = scipy.linalg.solve_continuous_are(A, B2, C1.T @ C1, 1)
    least = np.trace(B1.T @ X @ B1) ** 0.5 if norm == "h2" else _least_hinf(plant, True)
    return _design(rng, units, plant, least, norm=str(norm))


def _matching(rng, units, blocked, rest, sensor, dt=0):
    """z = level·rest·w + blocked·(u - q·y) with y = sensor·w, or its transpose.

    Each block is a stable (a, b, c, d) with one state. `rest` peaks at one where `blocked` is
    zero, so no controller is below the level, and u = q·y attains it.
    """
    level, q = rng.integers(1, 17) / 4, rng.choice([-1, 1]) * rng.integers(1, 17) / 4
    (a1, b1, c1, d1), (a2, b2, c2, d2), (a3, b3, c3, d3) = sensor, blocked, rest
    x1, x2, x3, w, u = np.eye(5)
    y = c1 * x1 + d1 * w
    error = u - q * y
    z = c2 * x2 + d2 * error + level * (c3 * x3 + d3 * w)
    M = np.array([a1 * x1 + b1 * w, a2 * x2 + b2 * error, a3 * x3 + b3 * w, z, y])
    M = M.T if rng.random() < 0.5 else M
    plant = Plant.of(M[:3, :3], M[:3, 3:], M[3:, :3], M[3:, 3:])
    return _design(rng, units, plant, level, dt=dt, orders=("full", 0))


def zero_at_rest(rng, units):
    """A zero at s = 0."""
    a, b, c, d = rng.integers(1, 33, 4) / 8
    return _matching(rng, units, (-a, 1, -a, 1), (-b, 1, b, 0), (-c, 1, d, 1))


def zero_on_circle(rng, units):
    """A zero at z = 1 or z = -1."""
    (a, b, c), side = rng.integers(1, 16, 3) / 16, rng.choice([1, 1, -1])
    blocked, rest = (a * side, 1, (a - 1) * side, 1), (b * side, 1, 1 - b, 0)
    return _matching(rng, units, blocked, rest, (c, 1, 0.5, 1), dt=1)


def zero_at_infinity(rng, units):
    """A singular plant: the control has no direct effect."""
    a, b, c, d = rng.integers(1, 33, 4) / 8
    return _matching(rng, units, (-a, 1, a, 0), (-b, 1, -b, 1), (-c, 1, d, 1))


def zero_at_a_frequency(rng, units):
    """z = level·band·w + notch·(u - w), where band + notch = 1 and the band peaks at one."""
    level, frequency, width = rng.integers(1, 17, 3) / 4
    x1, v1, x2, v2, w, u = np.eye(6)
    pull1, pull2 = -(frequency**2) * x1 - width * v1, -(frequency**2) * x2 - v2
    M = np.array([v1, pull1 + w, v2, pull2 + u - w, level * width * v1 + u - w - v2, w])
    M = M.T if rng.random() < 0.5 else M
    plant = Plant.of(M[:4, :4], M[:4, 4:], M[4:, :4], M[4:, 4:])
    return _design(rng, units, plant, level, orders=("full", 0))


def sampled_no_noise(rng, units):
    """All states are measured exactly, and so is the load of the moment."""
    n = rng.integers(1, 3)
    A, B1, B2, C1, *_ = plant = regular_plant(rng, n)
    plant = plant._replace(C2=np.eye(n + 1, n), D21=np.outer(np.eye(n + 1)[n], [1, 0]))
    plant = plant._replace(D22=np.zeros((n + 1, 1)))
    X = scipy.linalg.solve_discrete_are(A, B2, C1.T @ C1, 1)
    square = np.trace(B1.T @ X @ B1) - ((B2.T @ X @ B1) ** 2 / (1 + B2.T @ X @ B2)).sum()
    return _design(rng, units, plant, np.sqrt(square), norm="h2", dt=1)


def two_masses(rng):
    """Speeds and an acceleration are all that is seen, so both channels have zeros at s = 0."""
    wall, spring, damper, weight, noise = rng.integers(1, 17, 5) / np.array([8, 8, 16, 32, 32])
    x1, x2, v1, v2, load, error, u = np.eye(7)
    push = -wall * x1 + spring * (x2 - x1) - damper * v1 + u
    pull = spring * (x1 - x2) - damper * v2 + load
    M = np.array([v1, v2, push, pull, v2, weight * push, v1 + noise * error])
    return Plant.of(M[:4, :4], M[:4, 4:], M[4:, :4], M[4:, 4:])


def speeds_only(rng, units):
    """The optimum is not known, but is no worse than the best damper."""
    plant = two_masses(rng)
    best = best_of_gains(plant, -np.linspace(0, 4, 20)[:, None, None])
    return _design(rng, units, plant, 0.0, best, orders=[0])


FAMILIES = [
    hinf,
    sampled_hinf,
    h2,
    sampled_h2,
    no_noise,
    zero_at_rest,
    zero_on_circle,
    zero_at_infinity,
    zero_at_a_frequency,
    sampled_no_noise,
    speeds_only,
]
