"""A smooth convex model is `optimal` only with a dual bound, whatever its units."""

from dataclasses import replace

import numpy as np
import pytest

import bmilang as bl
from bmilang.compiler.evidence.tangents import TangentPlanes
from bmilang.solvers.methods import interior


def solve(objective, constraints=(), method="auto"):
    return bl.Problem(objective, constraints).solve(method, workers=1, starts=1)


def assert_proved(result, best):
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-4, abs=0)
    assert np.sign(result.value - result.bound) * (result.bound - best) <= 1e-9 * abs(best)


def valley(unit):
    x = bl.Variable()
    return bl.Minimize(bl.exp(x / unit - 2) + bl.exp(2 - x / unit))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7, 1e12])
def test_a_valley_of_exponentials(unit):
    assert_proved(solve(valley(unit)), 2)


@pytest.mark.parametrize("method", ["bfgs", "descent", "bundle", "linesearch"])
def test_no_method_takes_a_long_slope_for_an_optimum(method):
    result = solve(valley(1e7), method=method)
    assert result.status == "feasible" or result.value == pytest.approx(2, rel=1e-3)


UNITS = pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])


@UNITS
def test_water_filling(unit):
    power = bl.Variable(3, nonneg=True) / unit
    capacity = bl.sum(bl.log(np.array([1.0, 2.0, 5.0]) + power))
    assert_proved(solve(bl.Maximize(capacity), [bl.sum(power) <= 3]), np.log(3 * 3 * 5))


@UNITS
def test_the_box_of_most_volume_as_a_geometric_program(unit):
    a, b, c = (bl.Variable() / own for own in (unit, 1, 1 / unit))
    area = bl.exp(a + b) + bl.exp(b + c) + bl.exp(a + c)
    assert_proved(solve(bl.Maximize(a + b + c), [area <= 12]), np.log(8))


@UNITS
def test_the_largest_ellipse_in_a_rectangle(unit):
    X = bl.Variable((2, 2), symmetric=True)
    sides = [X[0, 0] <= 4 * unit, X[1, 1] <= 9 / unit]
    assert_proved(solve(bl.Maximize(bl.log_det(X)), sides), np.log(36))


@UNITS
def test_a_logistic_loss(unit):
    x = bl.Variable() / unit
    loss = 3 * bl.logistic(-x) + bl.logistic(x)
    assert_proved(solve(bl.Minimize(unit * loss)), unit * (3 * np.log(4 / 3) + np.log(4)))


@UNITS
def test_slacks_that_the_cost_does_not_press_on(unit):
    x = bl.Variable(2) / unit
    cost = bl.abs(x - 1)[0] / 2 + bl.norm(bl.diag(x), "nuc") / 4 + bl.sum(bl.exp(-x))
    assert_proved(solve(bl.Minimize(cost)), 1 / 4 + np.exp(-1) + (np.log(4) + 1) / 4)


def test_planes_that_are_not_level_prove_nothing(monkeypatch):
    found, search = [], interior.dual_bound
    monkeypatch.setattr(interior, "dual_bound", lambda *a: found.append(search(*a)) or found[-1])
    solve(valley(1e7))
    planes = found[-1]
    assert isinstance(planes, TangentPlanes) and planes.value == pytest.approx(2)
    assert replace(planes, points=planes.points * 0.999).value == -np.inf
