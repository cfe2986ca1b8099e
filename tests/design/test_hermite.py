import numpy as np
import pytest
import sympy

import bmilang as bl


@pytest.mark.parametrize("degree", range(1, 7))
def test_definite_exactly_when_hurwitz(degree):
    rng, verdicts = np.random.default_rng(degree), set()
    p = bl.Variable(degree + 1)
    H = bl.hermite_matrix(p)
    for _ in range(60):
        A = rng.standard_normal((degree, degree)) - rng.uniform(0, 3) * np.eye(degree)
        p.value = rng.choice([-2.0, 0.5]) * np.poly(A)
        stable = np.roots(p.value).real.max() < 0
        assert (np.linalg.eigvalsh(H.value)[0] > 0) == stable
        verdicts.add(stable)
    assert verdicts == {True, False}
    assert H.degree == 2


def test_the_kind_follows_the_coefficients():
    a, b = sympy.symbols("a b")
    assert bl.hermite_matrix([0, 1, a, b]) == sympy.diag(a * b, a)
    np.testing.assert_array_equal(bl.hermite_matrix([0, -1, -2, -3]), np.diag([6, 2]))
    np.testing.assert_array_equal(bl.hermite_matrix([1, 0, 1]), np.zeros((2, 2)))
    assert bl.hermite_matrix([1, bl.Variable(), 3]).degree >= 1


def test_the_gain_margin_of_a_triple_lag_is_eight():
    k = bl.Variable(name="k", value=1.0)
    problem = bl.Problem(bl.Maximize(k), [bl.hermite_matrix([1, 3, 3, 1 + k]) >> 0])
    assert problem.solve(starts=1).value == pytest.approx(8, rel=1e-4)


def test_a_constant_is_refused():
    with pytest.raises(bl.ModelError, match="two coefficients"):
        bl.hermite_matrix([0, 1])
