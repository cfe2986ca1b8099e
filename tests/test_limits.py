"""Oversize input is refused with its limit, and what is merely long or deep works."""

import copy
import pickle
from functools import reduce

import numpy as np
import pytest

import bmilang as bl
from bmilang import _limits
from tests.oversize import OVERSIZE, nested, norm

LIMITS = [limit for limit in vars(_limits).values() if isinstance(limit, _limits.SizeLimit)]


@pytest.mark.parametrize("name", OVERSIZE)
def test_oversize_input_is_refused_with_the_limit(name):
    with pytest.raises(bl.TooLargeError, match="limit on"):
        OVERSIZE[name]()


def test_the_manual_states_each_limit(root):
    page = (root / "docs" / "scale.md").read_text(encoding="utf-8").replace("`", '"')
    for limit in LIMITS:
        assert f"| {limit.what.rstrip(',')} | {limit.most:,} |" in page


def test_high_orders_below_the_limits_are_right():
    s, z, at = bl.tf("s"), bl.tf("z", dt=1), np.exp(0.3j)
    assert (s**400)(at) == pytest.approx(at**400)
    assert ((s**2 + 2) ** 9 * s**3)(at) == pytest.approx((at**2 + 2) ** 9 * at**3)
    assert (z**-200)(at) == pytest.approx(at**-200)
    assert bl.tf(np.ones(1501), [1] + [0] * 1500, dt=1).nstates == 1500


@pytest.mark.parametrize("degree", [7, 30])
def test_global_proves_a_polynomial_of_high_degree(degree):
    x = bl.Variable(bounds=(-1, 1))
    result = bl.Problem(bl.Minimize(x**3 - x**degree)).solve("global", workers=1)
    grid = np.linspace(-1, 1, 200_001)
    least = (grid**3 - grid**degree).min()
    assert result.status == "optimal" and result.bound <= least + 1e-9
    assert result.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_deep_graphs_are_copied_whole(clone):
    x = bl.Variable(value=0.5)
    deep = nested(lambda e: 0.5 * e + x, x, 3000)
    for _ in range(2):
        twin, doubled, own = clone((deep, 2 * deep, x))
        own.value = 2.0
        assert (twin.value, doubled.value, deep.value) == pytest.approx((4, 8, 1))
    assert clone(nested(lambda m: bl.maximum(0.5 * m, x), x + 1, 140)).value == 0.5
    assert clone(sum(bl.maximum(x, k) for k in range(2000))).value == 0.5 + 1999 * 1000


def test_nested_operations_have_no_limit(tmp_path):
    x = bl.Variable(name="x", bounds=(-1, 1))
    problem = bl.Problem(bl.Minimize(nested(lambda e: 0.5 * e + x, x, 2500)))
    assert len(repr(problem)) < 2000 and problem.structure().degree == 1
    result = problem.solve()
    result.save(tmp_path / "deep.json")
    assert result.value == pytest.approx(-2)
    v = bl.Variable(2, name="v")
    assert str(nested(lambda e: np.zeros(2) + e, v, 2000)) == "v"
    assert len(bl.Problem(None, nested(lambda c: [c, x <= 1], [], 2000)).constraints) == 2000


def test_measures_are_solved_as_deep_as_they_may_be():
    least = bl.Problem(bl.Minimize(norm())).solve(starts=1).value
    deep = nested(lambda m: bl.maximum(1.0 * m, 0.5), norm(), _limits.MEASURE_DEPTH.most // 2)
    assert repr(deep).startswith("maximum(")
    assert bl.Problem(bl.Minimize(deep)).solve(starts=1).value == pytest.approx(least, rel=1e-5)


def test_a_running_maximum_or_sum_is_flat():
    x, h = bl.Variable(value=3.0), norm()
    assert reduce(bl.maximum, [k * x for k in range(2000)]).value == 3 * 1999
    least = bl.Problem(bl.Minimize(h)).solve(starts=1).value
    total = bl.Problem(bl.Minimize(sum(k * h + h for k in range(1, 500)))).solve(starts=1)
    assert total.value == pytest.approx((499 * 250 + 499) * least, rel=1e-5)


@pytest.mark.parametrize("add", [lambda total, G: total + G, lambda total, G: G + total])
def test_a_long_sum_of_systems_keeps_its_terms(add):
    rates = np.linspace(1, 2, 600)
    total = reduce(add, (bl.StateSpace(-rate, 1, 1) for rate in rates))
    assert total.nstates == 600
    assert total(2j) == pytest.approx((1 / (2j + rates)).sum())
    assert np.sort(total.poles().real) == pytest.approx(np.sort(-rates))


def test_a_long_sum_of_atoms_is_solved():
    x, data = bl.Variable(), np.random.default_rng(0).normal(size=601)
    result = bl.Problem(bl.Minimize(sum(bl.abs(x - a) for a in data))).solve()
    assert result.status == "optimal" and x.value == pytest.approx(np.median(data), abs=1e-5)
