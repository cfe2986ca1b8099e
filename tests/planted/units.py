"""The units and the spelling in which a problem is stated."""

import functools
import operator

import numpy as np

import bmilang as bl

from .verdicts import Claim, judge

# A backstop in seconds, far above what a case takes. A solve that it cuts short is undecided.
TIME_LIMIT = 2
OPTIONS = {"workers": 1, "time_limit": TIME_LIMIT}


class Units:
    """Draws factors of up to 10^±spread, and orders.

    Every factor is a power of two. So the stated problem is exactly the plain one, and a planted
    zero, ray or dependent row survives.
    """

    def __init__(self, rng, spread):
        self.rng, self.spread = rng, spread

    def factor(self, shape=None):
        # The cosine of a uniform angle favours the two ends, where thresholds give way.
        share = np.cos(self.rng.uniform(0, np.pi, shape))
        return 2.0 ** np.round(share * self.spread * np.log2(10))

    def frame(self, size):
        """A matrix that rescales and reorders a vector's entries, and its inverse."""
        order, factors = np.eye(size)[self.rng.permutation(size)], self.factor(size)
        return order * factors, (order / factors).T

    def either(self, *spellings):
        return spellings[self.rng.integers(len(spellings))]

    def shuffled(self, items):
        return [items[k] for k in self.rng.permutation(len(items))]

    def sum(self, terms):
        return functools.reduce(operator.add, self.shuffled(terms))

    def scalars(self, count, low=None, high=None):
        """Expressions for plain unknowns, each a multiple of a variable in a unit of its own."""
        unknowns = {}
        for k in self.shuffled(range(count)):
            unit = self.factor()
            ends = [e if e is None else np.broadcast_to(e, count)[k] * unit for e in (low, high)]
            unknowns[k] = bl.Variable(name=f"x{k}", bounds=tuple(ends)) / unit
        return [unknowns[k] for k in range(count)]

    def uncertain(self, low, high, name="p"):
        """An expression for a plain parameter."""
        unit = self.factor()
        return bl.Uncertain(low * unit, high * unit, name=name) / unit

    def at_most(self, terms, limit=0.0):
        unit = self.factor()
        total = self.sum([unit * term for term in terms])
        return total <= unit * limit if self.either(True, False) else -total >= -unit * limit

    def equal(self, terms, value):
        unit = self.factor()
        return self.sum([unit * term for term in terms]) == unit * value

    def negative(self, terms):
        """The sum of the matrices is negative semidefinite."""
        unit = self.factor()
        total = self.sum([unit * term for term in terms])
        return total << 0 if self.either(True, False) else -total >> 0

    def pencil(self, F, x):
        """F[0] + Σ x[i] F[i + 1] ⪯ 0, with each row in a unit of its own."""
        T, _ = self.frame(len(F[0]))
        constant, *slopes = (T.T @ M @ T for M in F)
        return self.negative([constant, *(xi * M for xi, M in zip(x, slopes, strict=True))])

    def solve(self, truth, cost, constraints, cost_of_point, method="auto"):
        """The verdict on minimising the sum of the terms in `cost`, or on maximising minus that.

        `cost_of_point(result)` checks the point in plain units, and returns its cost.
        """
        unit, objective = 1.0, None
        if cost:
            unit = self.factor() * self.either(1, -1)
            sense = bl.Minimize if unit > 0 else bl.Maximize
            objective = sense(self.sum([unit * term for term in cost]))
        problem = bl.Problem(objective, self.shuffled(constraints))
        result = problem.solve(method, **OPTIONS, **({"starts": 2} if method == "auto" else {}))
        return judge(truth, Claim.of(result, unit), lambda: cost_of_point(result))


class StatedPlant:
    """A plant with its states, its time and its four kinds of signal in other units.

    `plain` holds A, B1, B2, C1, C2, D11, D12, D21 and D22, as numbers or expressions. The stated
    gain is `gain_unit` times the plain one, entry by entry.
    """

    def __init__(self, units, plain, dt=0):
        A, B1, B2, C1, C2, D11, D12, D21, D22 = plain
        T, Ti = units.frame(A.shape[0])
        u, y = units.factor(B2.shape[1]), units.factor(C2.shape[0])
        U, Y, (w, z, time) = np.diag(u), np.diag(y), units.factor(3)
        self.rate = rate = 1.0 if dt else time
        self.norm_units = {"hinf": w * z, "h2": w * z * np.sqrt(rate), "abscissa": rate}
        self.gain_unit, self._u, self._y = 1 / np.outer(u, y), u, y
        self.plant = bl.Plant(
            *(rate * Ti @ M for M in (A @ T, B1 * w, B2 @ U)),
            *(z * C1 @ T, Y @ C2 @ T, z * w * D11, z * D12 @ U, w * Y @ D21, Y @ D22 @ U),
            dt=dt / time,
        )

    def plain_controller(self, controller):
        A, B, C, D = (np.asarray(M, dtype=float) for M in controller)
        return A / self.rate, B * self._y / self.rate, self._u[:, None] * C, D / self.gain_unit

    def bounded_gain(self, low, high):
        bounds = (low * self.gain_unit, high * self.gain_unit)
        return bl.Variable(self.gain_unit.shape, name="K", bounds=bounds)


def values(result, unknowns):
    return np.array([float(result[x]) for x in unknowns])
