"""`unbounded` needs a path along which the cost falls without end."""

import numpy as np
import pytest

import bmilang as bl


def solve(objective, constraints=(), method="auto"):
    return bl.Problem(objective, constraints).solve(method, workers=1, starts=1)


@pytest.mark.parametrize("method", ["auto", "interior", "bfgs"])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_thin_wedge_ends(method, unit):
    x, y = bl.Variable() / unit, bl.Variable()
    result = solve(bl.Maximize(x), [x <= (1 - 1e-12) * y + 1, y <= x], method)
    assert result.feasible and result.status != "unbounded"
    assert result.status != "optimal" or result.value == pytest.approx(1e12, rel=1e-2)


def endless(x, y):
    return {
        "strip": (-x, [x <= y + 1, y <= x]),
        "plane": (x + y, [x - 3 * y == 2]),
        "cone": (-x, [bl.norm(bl.hstack([x, 1])) <= y]),
        "matrix": (x, [bl.bmat([[y, x], [x, y]]) >> 0]),
        "logarithm": (-bl.log(x), [x <= y]),
        "root": (-bl.sqrt(x) + y, [y >= 1]),
        "exponential": (bl.exp(-x) - y, [y <= x]),
        "parabola": (x, [x * x <= y]),
        "hyperbola": (x, [x * y <= -1, y >= 1]),
        "trough": (bl.sum_squares(0.3 * x - 0.7 * y) - x, []),
        "slanted trough": (bl.exp(0.3 * x - 0.7 * y) + bl.exp(0.7 * y - 0.3 * x) - x, []),
        "saddle": (x * y, [x >= 1]),
    }


def ending(x, y):
    return {
        "far bound": (-x, [x <= y, y <= 1e15], -1e15),
        "flat parabola": (1e-14 * x * x - x, [], -2.5e13),
        "thin trough": (bl.sum_squares(bl.hstack([x - y, 1e-7 * y])) - x, [], -2.5e13),
        "level trough": (bl.exp(0.3 * x - 0.7 * y) + 0.7 * y - 0.3 * x, [], 1),
        "asymptote": (bl.exp(-x) + y, [y >= 1], 1),
        "hyperbola": (x + 1, [bl.bmat([[x, 1], [1, y]]) >> 0], 1),
        "logarithm": (x / 1e14 - bl.log(x), [], 1 - np.log(1e14)),
    }


UNITS = pytest.mark.parametrize("units", [(1.0, 1.0), (1e6, 1e-3), (1e-6, 1e3)])


@UNITS
@pytest.mark.parametrize("name", endless(bl.Variable(), bl.Variable()))
def test_an_endless_fall_is_found(name, units):
    cost, constraints = endless(*(bl.Variable() / unit for unit in units))[name]
    assert solve(bl.Minimize(cost), constraints).status == "unbounded"


@UNITS
@pytest.mark.parametrize("name", ending(bl.Variable(), bl.Variable()))
def test_a_long_fall_is_not_endless(name, units):
    cost, constraints, best = ending(*(bl.Variable() / unit for unit in units))[name]
    result = solve(bl.Minimize(cost), constraints)
    assert result.feasible and result.status != "unbounded"
    assert result.status == "feasible" or result.value == pytest.approx(best, rel=1e-3)
