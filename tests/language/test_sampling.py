"""The matrix exponential, and c2d of systems with expressions or derivatives."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import bmilang as bl
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.space import Space

s = bl.tf("s")
POINTS = np.exp(1j * np.array([0.01, 0.7, 2.5]))


def test_expm_has_its_value_and_derivatives():
    rng, X = np.random.default_rng(0), bl.Variable((3, 3))
    F = Operator.of(bl.expm(X @ X / 3), Space.of([X]))
    (x, d, e), Z, h = rng.normal(size=(3, 9)), rng.normal(size=(3, 3)), 1e-4

    def f(x):
        return scipy.linalg.expm(x.reshape(3, 3) @ x.reshape(3, 3) / 3)

    slope = (f(x + h * d) - f(x - h * d)) / (2 * h)
    bend = sum(i * j * f(x + i * h * d + j * h * e) for i in (1, -1) for j in (1, -1)) / (4 * h * h)
    assert np.allclose(F.value(np.array([x, d])), [f(x), f(d)])
    assert np.allclose(F.derivative(x, 1e30 * d) / 1e30, slope)
    assert np.isclose(F.adjoint(x, Z) @ d, (Z * slope).sum())
    assert np.allclose(F.project(x, Z, Z) @ d, np.diag(Z.T @ slope @ Z))
    assert np.allclose(F.second(x, d, e), bend, atol=1e-5)
    assert np.isclose(d @ F.hessian(x, Z) @ e, (Z * bend).sum(), atol=1e-5)


def test_expm_takes_scalars_and_complex_matrices():
    M = np.array([[1j, 2], [0.5, -1]])
    assert np.allclose(bl.expm(M).value, scipy.linalg.expm(M))
    assert bl.expm(bl.Variable(value=1)).value == pytest.approx(np.e)
    with pytest.raises(bl.ModelError, match="square"):
        bl.expm(np.ones((2, 3)))


def test_a_solve_finds_a_matrix_logarithm():
    X, target = bl.Variable((2, 2)), np.array([[2.0, 1.0], [0.0, 0.5]])
    result = bl.Problem(bl.Minimize(bl.sum_squares(X)), [bl.expm(X) == target]).solve(starts=1)
    assert result.status != "optimal"
    assert np.allclose(result[X], scipy.linalg.logm(target), atol=1e-5)


@pytest.mark.parametrize("name", ["sqrtm", "logm"])
def test_a_matrix_function_is_not_taken_for_an_entrywise_one(name):
    with pytest.raises(AttributeError, match=f"scipy.linalg.{name}"):
        getattr(bl, name)


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_hold_of_expressions_is_that_of_their_values(method, place, unit):
    rng, k = np.random.default_rng(place), bl.Uncertain(1, 2)
    A, B, C = (
        unit * rng.normal(size=(3, 3)),
        unit * rng.normal(size=(3, 2)),
        rng.normal(size=(2, 3)),
    )

    def matrices(factor):
        return [factor * M if i == place else M for i, M in enumerate((A, B, C))]

    G, k.value = bl.c2d(bl.StateSpace(*matrices(k)), 0.3 / unit, method), 1.9
    truth = scipy.signal.cont2discrete((*matrices(1.9), np.zeros((2, 2))), 0.3 / unit, method)
    assert all(np.allclose(M, N, atol=0) for M, N in zip(G.value, truth, strict=False))


def test_a_worst_case_through_a_hold_claims_no_proof():
    a = bl.Uncertain(0, 3)
    worst = bl.worst_case(bl.hinf_norm(bl.c2d(1 / (s + 0.5 + (a - 1) ** 2), 0.1)))
    assert worst.value == pytest.approx(2, rel=1e-5) and worst.check == "sampled"
    assert bl.robust_margin(bl.c2d(1 / (s + 1 + a), 0.1)).check == "sampled"
    # A gain stays outside the exponential.
    assert 3 <= bl.worst_case(bl.hinf_norm(bl.c2d(bl.StateSpace(-1, a, 1), 0.1))).bound < 3.04


def test_a_gain_is_designed_for_a_held_uncertain_plant():
    ends, dt = np.array([0.5, 2.0]), 0.2
    plant = bl.c2d(bl.Plant(bl.Uncertain(*ends), 1, 1, 1, 1), dt)
    result = bl.synthesize(plant, objective="abscissa", starts=1)

    def radius(k):
        return abs(np.exp(ends * dt) + k * np.expm1(ends * dt) / ends).max()

    best = scipy.optimize.minimize_scalar(radius, bounds=(-20, 0), options={"xatol": 1e-9})
    assert result.value == pytest.approx(best.fun, rel=3e-3) and result.check == "sampled"


def test_a_continuous_parameter_is_tuned_through_a_hold():
    p = bl.Variable(bounds=(0.1, 10))
    error = bl.c2d(bl.tf(p, [1, p]), 0.1) - bl.tf(0.2, [1, -0.8], dt=0.1)
    result = bl.Problem(bl.Minimize(bl.h2_norm(error) ** 2)).solve(starts=1)
    assert result[p] == pytest.approx(-10 * np.log(0.8), rel=1e-3)


@pytest.mark.parametrize("method", ["tustin", "backward_diff"])
@pytest.mark.parametrize("dt", [0.1, 1e-5])
@pytest.mark.parametrize(
    ("make", "states"),
    [
        (lambda k: 2 + 1 / s + 0.5 * s, 2),
        (lambda k: 2 + 1 / s + k * s, 2),
        (lambda k: (s + 1) ** 3 / (s + 2), 3),
        (lambda k: bl.append(1 + k * s**2, s, 1 / s), 4),
        (lambda k: bl.vstack([k * s, 1 + s]), 1),
        (lambda k: bl.hstack([k * s, 1 + s]), 1),
    ],
)
def test_an_improper_system_has_a_proper_image(method, dt, make, states):
    G = make(bl.Variable(value=0.3))
    image = (POINTS - 1) / dt / ((POINTS + 1) / 2 if method == "tustin" else POINTS)
    found = bl.c2d(G, dt, method)
    assert found.nstates == states and np.allclose(found(POINTS), G(image), rtol=1e-8, atol=0)


def test_prewarping_keeps_the_response_of_an_ideal_pid():
    C = 2 + 1 / s + 0.5 * s
    assert bl.c2d(C, 0.1, "tustin", 20)(np.exp(2j)) == pytest.approx(C(20j))


def test_tustin_keeps_a_block():
    G = bl.c2d((1 + bl.unmodelled(0.5)) / (s + 1), 0.1, "tustin")
    worst = bl.worst_case(bl.hinf_norm(G))
    assert worst.value == pytest.approx(1.5, rel=1e-3) and worst.bound < 1.52
