"""Convex models of atoms, each with its optimum in closed form."""

import numpy as np
import scipy.special

import bmilang as bl

from .checks import MISS, require_at_most, require_equal, require_negative
from .units import values
from .verdicts import INFEASIBLE, UNBOUNDED, Truth, require


def _solve_on_plane(units, least, a, total, terms_of, cost_of, is_equal=True):
    """Minimise under a'x = total, or a'x ≤ total."""
    x = units.scalars(len(a))

    def cost_of_point(result):
        point = values(result, x)
        (require_equal if is_equal else require_at_most)(list(a * point), total)
        return cost_of(point)

    row = (units.equal if is_equal else units.at_most)([a[k] * x[k] for k in range(len(a))], total)
    return units.solve(Truth.at(least), terms_of(x), [row], cost_of_point)


def _weights(rng):
    return rng.uniform(0.3, 3, (2, rng.integers(2, 4)))


def exponentials(rng, units):
    """The sum of a·exp(x - c) + b·exp(c - x), whose least is that of 2√(ab)."""
    a, b = rng.uniform(0.3, 3, (2, rng.choice([1, 1, 2])))
    centre, x = rng.uniform(-4, 4, len(a)), units.scalars(len(a))

    def terms(x, exp):
        sides = [(a, 1), (b, -1)]
        return [w[k] * exp(sign * (x[k] - centre[k])) for w, sign in sides for k in range(len(a))]

    truth = Truth.at(2 * np.sqrt(a * b).sum())
    return units.solve(truth, terms(x, bl.exp), [], lambda r: sum(terms(values(r, x), np.exp)))


def logarithms(rng, units):
    """Each logarithm gets a share of the budget in proportion to its weight."""
    (a, w), total = _weights(rng), 10 ** rng.uniform(2, 3)

    def cost(x):
        return -w @ np.log(x)

    def terms(x):
        return [-w[k] * bl.log(x[k]) for k in range(len(x))]

    return _solve_on_plane(units, cost(total * w / w.sum() / a), a, total, terms, cost, False)


def entropy(rng, units):
    """Gibbs's distribution."""
    energy = _weights(rng)[0] + 2

    def cost(x):
        return energy @ x - scipy.special.entr(x).sum()

    def terms(x):
        return [term for k in range(len(x)) for term in (energy[k] * x[k], -bl.entr(x[k]))]

    least = -scipy.special.logsumexp(-energy)
    return _solve_on_plane(units, least, np.ones(len(energy)), 1.0, terms, cost)


def soft_maximum(rng, units):
    """At the optimum of log_sum_exp, exp(x) is in proportion to a."""
    a, total = _weights(rng)[0], rng.uniform(2, 9)
    share = a / a.sum()
    least = total / a.sum() - share @ np.log(share)
    cost = scipy.special.logsumexp
    return _solve_on_plane(units, least, a, total, lambda x: [bl.log_sum_exp(bl.hstack(x))], cost)


def norms(rng, units):
    """The distance to a plane is its offset over the dual norm of its normal."""
    (a, centre), offset = _weights(rng), rng.uniform(0.5, 5)
    p, dual = [(1, np.inf), (2, 2), (np.inf, 1)][rng.integers(3)]

    def terms(x):
        return [bl.norm(bl.hstack(x) - centre, p)]

    def cost(x):
        return np.linalg.norm(x - centre, p)

    least = offset / np.linalg.norm(a, dual)
    return _solve_on_plane(units, least, a, a @ centre - offset, terms, cost, rng.random() < 0.5)


def squares(rng, units):
    (a, w), total = _weights(rng), rng.uniform(0.5, 5)
    terms = units.either(
        lambda x: [w[k] * x[k] ** 2 for k in range(len(x))],
        lambda x: [w[k] * bl.sum_squares(x[k]) for k in range(len(x))],
        lambda x: [bl.quad_form(bl.hstack(x), np.diag(w))],
    )
    return _solve_on_plane(units, total**2 / np.sum(a**2 / w), a, total, terms, lambda x: w @ x**2)


def roots(rng, units):
    """The sum of square roots, by Cauchy and Schwarz; or the geometric mean, by equal shares."""
    (a, w), total = _weights(rng), rng.uniform(0.5, 5)
    if rng.random() < 0.5:
        least = -np.sqrt(total * np.sum(w**2 / a))
        forms = (
            lambda x: [-w[k] * bl.sqrt(x[k]) for k in range(len(x))],
            lambda x: -w @ np.sqrt(x + MISS**2),
        )
    else:
        least = -total / len(a) / np.prod(a) ** (1 / len(a))
        forms = (lambda x: [-bl.geo_mean(bl.hstack(x))], lambda x: -(abs(x.prod()) ** (1 / len(x))))
    return _solve_on_plane(units, least, a, total, *forms, is_equal=False)


def log_det(rng, units):
    """trace(SX) - log det X is least at the inverse of S."""
    n = rng.integers(2, 4)
    G = rng.standard_normal((n, n))
    S, (T, Ti) = G @ G.T + np.eye(n), units.frame(n)
    X = bl.Variable((n, n), symmetric=True, name="X")

    def cost_of_point(result):
        plain = T @ result[X] @ T.T
        require_negative([-plain])
        return np.sum(S * plain) - np.linalg.slogdet(plain)[1]

    shift = 2 * np.linalg.slogdet(Ti)[1]
    volume = units.either([-bl.log_det(T @ X @ T.T)], [-bl.log_det(X), shift])
    truth = Truth.at(n + np.linalg.slogdet(S)[1])
    return units.solve(truth, [bl.trace(T.T @ S @ T @ X), *volume], [], cost_of_point)


def ball(rng, units):
    """A linear cost over a ball, beside a half-space that holds the best point or misses all."""
    (a, centre), radius = _weights(rng), 10 ** rng.uniform(-2, -0.7)
    room, x = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0), units.scalars(len(a))
    least = a @ centre - radius * np.linalg.norm(a)
    limit, offset = least + room * radius, bl.hstack(x) - centre

    def cost_of_point(result):
        point = values(result, x)
        require_at_most([np.linalg.norm(point - centre)], radius)
        require_at_most([a @ point], limit)
        return a @ point

    inside = units.either(([bl.norm(offset)], radius), ([bl.sum_squares(offset)], radius**2))
    cost = [a[k] * x[k] for k in range(len(a))]
    rows = [units.at_most(*inside), units.at_most(cost, limit)]
    return units.solve(Truth.at(least) if room > 0 else INFEASIBLE, cost, rows, cost_of_point)


def slopes(rng, units):
    """|x - c| - slope·x has its least at c if the slope is below one, and otherwise none."""
    centre, slope = rng.uniform(1, 3), 1 + rng.choice([-1, 1]) * 2.0 ** -rng.integers(1, 24)
    (x,) = units.scalars(1)

    def cost_of_point(result):
        point = float(result[x])
        require(np.isfinite(point), "the point is not finite")
        return abs(point - centre) - slope * point

    truth = Truth.at(-slope * centre) if slope < 1 else UNBOUNDED
    return units.solve(truth, [bl.abs(x - centre), -slope * x], [], cost_of_point)


FAMILIES = [
    exponentials,
    logarithms,
    entropy,
    soft_maximum,
    norms,
    squares,
    roots,
    log_det,
    ball,
    slopes,
]
