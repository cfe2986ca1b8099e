"""Proofs by branch and bound: `method="global"`."""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import Plant, best_of_gains, close, hinf_norm, require_at_most, static
from .full_order import regular_plant, two_masses
from .units import OPTIONS, StatedPlant, values
from .verdicts import INFEASIBLE, Claim, Truth, judge, require

GAP = 0.01  # the default of `global`


def _truth(low, high=None):
    return Truth(low, low if high is None else high, is_convex=False, gap=GAP)


def _wells(rng):
    """The coefficients of (x - a)²((x - b)² + depth) + 1, which is least at a, and nearly at b."""
    (a, b), depth = rng.choice(np.arange(-8, 9) / 4, 2, replace=False), 2.0 ** -rng.integers(0, 5)
    return np.polyadd(np.polymul(np.poly([a, a]), np.polyadd(np.poly([b, b]), [depth])), [1])


def _monomials(coefficients, x):
    return [c * x**k if k else c for k, c in enumerate(coefficients[::-1])]


def polynomial(rng, units):
    quartic, (x,) = _wells(rng), units.scalars(1, -3, 3)

    def cost_of_point(result):
        return np.polyval(quartic, float(result[x]))

    return units.solve(_truth(1.0), _monomials(quartic, x), [], cost_of_point, "global")


def level_set(rng, units):
    """The quartic is to be below a level just above or just below its least."""
    quartic, (x,) = _wells(rng), units.scalars(1, -3, 3)
    level = 1 + rng.choice([-1, 1]) * 2.0 ** -rng.integers(1, 8)

    def cost_of_point(result):
        require_at_most(_monomials(quartic, float(result[x])), level)
        return 0.0

    truth = _truth(0.0)._replace(needs_optimum=False) if level > 1 else INFEASIBLE
    row = units.at_most(_monomials(quartic, x), level)
    return units.solve(truth, [], [row], cost_of_point, "global")


def product(rng, units):
    """The least x + y with xy ≥ area, in a box that may be very wide, or too small."""
    area, share = rng.uniform(0.5, 4), rng.choice([0.9, 0.99, 2, 1e3, 1e11])
    x, y = units.scalars(2, 0, share * np.sqrt(area))

    def cost_of_point(result):
        point = values(result, [x, y])
        require_at_most([-point.prod()], -area)
        return point.sum()

    truth = _truth(2 * np.sqrt(area)) if share > 1 else INFEASIBLE
    return units.solve(truth, [x, y], [units.at_most([-x * y], -area)], cost_of_point, "global")


def _prove(units, truth, plant, limit, objective, cost_of_gain):
    stated = StatedPlant(units, plant)
    K = stated.bounded_gain(-limit, limit)
    result = bl.synthesize(stated.plant, 0, objective, controller=K, method="global", **OPTIONS)

    def cost_of_point():
        gain = stated.plain_controller(result.controller)[3]
        require(abs(gain).max() <= limit, "the gain is outside its bounds")
        return cost_of_gain(gain)

    return judge(truth, Claim.of(result, stated.norm_units[objective]), cost_of_point)


def _prove_norm(units, plant, limit, truth=None):
    """Without a truth, the best gain of a scan limits the optimum from above."""
    ny = len(plant.C2)
    if truth is None:
        sizes = np.geomspace(0.03, min(limit, 30), 30 if ny == 1 else 6)
        axes = np.meshgrid(*[np.concatenate([-sizes, [0], sizes])] * ny)
        truth = _truth(0.0, best_of_gains(plant, np.reshape(axes, (ny, -1)).T[:, None]))
    return _prove(units, truth, plant, limit, "hinf", lambda K: hinf_norm(close(plant, static(K))))


def _stabilisable(rng, n):
    """A plant that some gain below two stabilises."""
    plant = regular_plant(rng, n)
    A = plant.A - (np.linalg.eigvals(plant.A).real.max() + rng.uniform(0.2, 1)) * np.eye(n)
    return plant._replace(A=A - rng.uniform(-1, 1) * plant.B2 @ plant.C2)


def one_gain(rng, units):
    return _prove_norm(units, _stabilisable(rng, rng.integers(1, 4)), 4.0)


def two_gains(rng, units):
    plant = _stabilisable(rng, 2)
    second = {"C2": rng.standard_normal((1, 2)), "D21": np.zeros((1, 2)), "D22": [[0.0]]}
    both = {name: np.vstack([getattr(plant, name), row]) for name, row in second.items()}
    return _prove_norm(units, plant._replace(**both), 2.0)


def damper(rng, units):
    return _prove_norm(units, two_masses(rng), 4.0)


def slow_pole(rng, units):
    """A lag up to 1e15 times slower than the rest, which w drives and z and y see."""
    A, B1, B2, C1, C2, *direct = _stabilisable(rng, rng.integers(1, 3))
    rate, (load, seen, sensed) = 10 ** rng.uniform(-15, -6), rng.standard_normal(3)
    A, B1 = scipy.linalg.block_diag(A, -rate), np.vstack([B1, [rate * load, 0]])
    C1, C2 = np.hstack([C1, [[seen], [0]]]), np.hstack([C2, [[sensed]]])
    return _prove_norm(units, Plant(A, B1, np.vstack([B2, [0]]), C1, C2, *direct), 4.0)


def wide_bounds(rng, units):
    """A lag whose gain may be huge. Its norm is least well inside; its pole, at the bound."""
    pole, limit = -rng.uniform(0.3, 3), 10 ** rng.uniform(3, 12)
    plant = Plant.of([[pole]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    if rng.random() < 0.5:
        return _prove_norm(units, plant, limit, _truth(1 / np.hypot(1, pole)))
    return _prove(units, _truth(pole - limit), plant, limit, "abscissa", lambda K: pole + K[0, 0])


def unstabilisable(rng, units):
    """s² - growth·s + stiffness - K has a root on the right for any K."""
    growth, stiffness = 10 ** rng.uniform(-3, 0), rng.uniform(-2, 2)
    A, C = [[0, 1], [-stiffness, growth]], [[1, 0], [0, 0], [1, 0]]
    plant = Plant.of(A, [[0, 0], [1, 1]], C, [[0, 0], [0, 1], [0, 0]])
    return _prove_norm(units, plant, 10 ** rng.uniform(0, 3), INFEASIBLE)


FAMILIES = [
    polynomial,
    level_set,
    product,
    one_gain,
    two_gains,
    damper,
    slow_pole,
    wide_bounds,
    unstabilisable,
]
