"""Formulas in s and z, judged by the same formulas in complex numbers."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bmilang as bl

s = bl.tf("s")
POINTS = np.array([0.3j, 1.7j, 0.2 + 5j])


def plant(s):
    return 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)


def pid(s):
    return 2 + 3 / s + 0.5 * s


def unstable(s):
    return (s + 3) / (s - 1) / (s + 2)


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        (plant, 3),
        (lambda s: (s / 1.5**0.5 + 10) ** 2 / (s + 0.001) ** 2, 2),
        (lambda s: (s + 1) ** 3 / (s + 2) / (s + 3) / (s + 4), 3),
        (lambda s: s**-2 - 1 / (1 - s), 3),
        (lambda s: pid(s) * plant(s), 4),
        (lambda s: plant(s) * pid(s), 4),
        (lambda s: 1 / (1 + plant(s) * pid(s)), 4),
        (lambda s: 1 / pid(s), 2),
        (lambda s: plant(s) / unstable(s), 4),
        (lambda s: s / 10 * plant(s) * s, 3),
        (lambda s: (s + 1) * (s - 1) - s**2, 0),
        (lambda s: unstable(s) ** 2 + unstable(s) ** 0, 4),
        (lambda s: np.float64(2) / (s + np.float64(1)), 1),
    ],
)
@pytest.mark.parametrize("variable", [s, bl.tf("z", dt=0.1)])
def test_a_formula_has_its_values(formula, states, variable):
    G = formula(variable)
    assert isinstance(G, bl.StateSpace) and (G.nstates, G.dt) == (states, variable.dt)
    assert G(POINTS) == pytest.approx(formula(POINTS), rel=1e-9)


@given(st.integers(0, 10**6))
def test_random_formulas_have_their_values(seed):
    def formula(x, rng, depth):
        if not depth:
            return x * rng.uniform(0.5, 2) + rng.uniform(0.5, 2)
        a, b = formula(x, rng, depth - 1), formula(x, rng, rng.integers(depth))
        return [a + b, a - b, a * b, a / b, b / a][rng.integers(5)]

    G, values = (formula(x, np.random.default_rng(seed), 3) for x in (s, POINTS))
    assert G(POINTS) == pytest.approx(values, rel=1e-6)


def test_the_response_has_the_shapes_of_python_control():
    G = bl.tf([[[1], [2]]], [1, 1])
    for system in (G, G[0, 0]):
        for at in (2j, POINTS):
            assert np.shape(system(at)) == np.shape(system.to_control()(at))
            assert system(at) == pytest.approx(system.to_control()(at))


def test_factors_keep_their_roots():
    z = bl.tf("z", 1e-4)
    assert (1 / (z - 0.9999) ** 8).poles() == pytest.approx(0.9999, abs=1e-15)


@pytest.mark.parametrize("K", [bl.tf([8, 4], [1, 0]), pid(s)])
def test_a_system_used_twice_has_its_states_once(K):
    G = unstable(s)
    L = G * K
    S, k = 1 / (1 + L), K(POINTS)
    g = G(POINTS)
    for found, expected in ((L / (1 + L), g * k), (G * S, g), (S * G, g), (G * K * S, g * k)):
        assert found.nstates == 3 and found.poles().real.max() < 0
        assert found(POINTS) == pytest.approx(expected / (1 + g * k))


def test_copies_go_for_all_values_of_the_variables():
    kp, ki = bl.Variable(value=8), bl.Variable(value=4)
    G, K = unstable(s), kp + ki / s
    S = 1 / (1 + G * K)
    stack = bl.vstack([S, K * S, G * K * S])
    g, k = G(POINTS), 8 + 4 / POINTS
    assert stack.nstates == 3
    assert stack(POINTS)[:, 0] == pytest.approx(np.array([k**0, k, g * k]) / (1 + g * k))


def test_a_true_cancellation_stays():
    loop = bl.feedback(1 / (s - 1) * ((s - 1) / (s + 1)))
    assert loop.poles().real.max() == pytest.approx(1)
    G = 1 / (s - 1)
    assert (bl.append(G, G) * np.ones((2, 1))).nstates == 2


def test_a_generalised_plant_as_a_block_matrix():
    G, W = unstable(s), (s + 2) / (2 * s + 0.01)
    P = bl.bmat([[W, -W * G], [0, 0.1], [1, -G]])
    assert P.nstates == 3
    assert P(POINTS) == pytest.approx(bl.mixed_sensitivity(G, W, 0.1, []).to_system()(POINTS))
    assert bl.hstack([G, 2])(1j) == pytest.approx(np.array([[G(1j), 2]]))
    assert bl.block_diag(G, W)(1j) == pytest.approx(np.diag([G(1j), W(1j)]))


def test_a_copy_that_stays_is_named():
    G = bl.tf([[[1], [2]], [[0], [1]]], [1, -1])
    L = np.array([[3.0, 1], [1, 4]]) * bl.tf(1, [1, 9])
    P = bl.vstack([G * bl.feedback(np.eye(2), G * L), np.eye(2)]) * np.hstack([np.eye(2)] * 2)
    assert "used twice" in bl.synthesize(bl.Plant.from_system(P, 2, 2)).message


def test_an_improper_weight_and_an_ideal_pid():
    G, W = plant(s), (s / 1.5 + 10) / (s + 0.001)
    g, w, k = G(POINTS), W(POINTS), pid(POINTS)
    for W3 in (s / 10, bl.tf([0.1, 0], [1]), control.tf([0.1, 0], [1])):
        shaped = bl.mixed_sensitivity(G, W, None, W3)
        T = shaped.close(pid(s))
        assert T.nstates == 5
        assert T(POINTS)[:, 0] == pytest.approx(np.array([w, POINTS / 10 * g * k]) / (1 + g * k))
    assert bl.feedback(G, pid(s))(POINTS) == pytest.approx(g / (1 + g * k))


def test_an_ideal_pid_is_tuned():
    kp, ki, kd = (bl.Variable(bounds=(0, 5)) for _ in range(3))
    K, G = kp + ki / s + kd * s, 1 / (s + 1) ** 3
    result = bl.Problem(bl.Minimize(bl.hinf_norm(1 / (1 + G * K) * (s + 0.3) / (s + 1e-3)))).solve(
        starts=1
    )
    w = 1j * np.geomspace(1e-4, 1e3, 20000)
    weighted = (w + 0.3) / (w + 1e-3) / (1 + G(w) * result[K](w))
    assert abs(weighted).max() == pytest.approx(result.value, rel=1e-4)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: bl.hinf_norm(s + 1), "improper"),
        (lambda: pid(s).A, "fast pole"),
        (lambda: bl.mixed_sensitivity(plant(s), s), "Only W3"),
        (lambda: bl.mixed_sensitivity(plant(s), 1, 1).close(pid(s)), "Filter"),
        (lambda: s + bl.tf("z"), "same sample time"),
        (lambda: bl.tf("p"), 'tf\\("s"\\)'),
        (lambda: s**0.5, "whole number"),
        (lambda: 1 / (s - s), "zero"),
        (lambda: 1 / bl.hstack([s, s]), "square"),
        (lambda: bl.bmat([[s, np.eye(2)]]), "Block"),
        (lambda: plant(s)("w"), "takes numbers"),
        (lambda: bl.c2d(plant(s), 0), "positive"),
        (lambda: bl.c2d(1 / bl.tf("z"), 1), "already sampled"),
        (lambda: bl.makeweight(2, 1, 3), "between"),
        (lambda: bl.balanced_truncation(unstable(s), 0), "not stable"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(bl.BmilangError, match=cause):
        mistake()


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin", "euler", "backward_diff", "impulse"])
def test_sampling(method):
    G, z = unstable(s), np.exp(0.1 * POINTS)
    assert bl.c2d(G, 0.1, method)(z) == pytest.approx(G.to_control().sample(0.1, method)(z))


def test_sampling_with_a_warp_or_a_variable():
    G = 1 / (s + bl.Variable(value=2))
    assert bl.c2d(G, 0.3, "tustin", 4)(np.exp(1.2j)) == pytest.approx(1 / (4j + 2))


@pytest.mark.parametrize("order", [0, 1, 4, 10])
def test_pade(order):
    num, den = delay = bl.pade(0.4, order)
    assert np.array([num, den]) == pytest.approx(np.array(control.pade(0.4, order)))
    assert (2 * delay * 1)(POINTS) == pytest.approx(2 * control.tf(num, den)(POINTS))


@given(st.integers(0, 10**6))
def test_minreal_finds_the_degree(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.normal(size=shape) for shape in ((7, 7), (7, 2), (2, 7)))
    A[5:, :5] = B[5:] = A[2:, :2] = C[:, :2] = 0
    T = np.linalg.qr(rng.normal(size=(7, 7)))[0] * 10 ** rng.uniform(-2, 2, (7, 1))
    G = bl.StateSpace(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T))
    assert bl.minreal(G).nstates == 3 and bl.minreal(G)(POINTS) == pytest.approx(G(POINTS))


def test_minreal_keeps_a_slow_or_a_weak_mode():
    assert bl.minreal(1 / (s + 1e5) + 1e-9 / (s + 1e-6) + 1e-4 / (s + 1)).nstates == 3


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_balanced_truncation(method):
    G = plant(s) + unstable(s) + 1 / (s**2 + s + 30)
    expected = control.balred(G.to_control(), 4, method)
    assert bl.balanced_truncation(G, 4, method)(POINTS) == pytest.approx(expected(POINTS))


@pytest.mark.parametrize(("dt", "order"), [(0, 1), (0, 3), (0.01, 2)])
@pytest.mark.parametrize(("dc", "hf"), [(100, 0.1), (0, 5), (9, 0)])
def test_makeweight(dc, hf, dt, order):
    W = bl.makeweight(dc, (3, 2), hf, dt, order)
    points = [1, np.exp(3j * dt), -1] if dt else [0, 3j, np.inf]
    assert abs(W(points)) == pytest.approx([dc, 2, hf], abs=1e-8)
    assert bl.hinf_norm(W).value == pytest.approx(max(dc, hf))


def test_transfer_functions_share_unstable_poles_but_hide_no_cancellation():
    s = bl.tf("s")
    satellite = bl.bmat([[s - 100, 10 * (s + 1)], [-10 * (s + 1), s - 100]]) / (s * s + 100)
    for G, states, value in (
        (1 / s + 1 / s**2, 2, 0.75),
        (bl.bmat([[1 / (s - 1), 2 / (s - 1)], [1 / (s - 1), -1 / (s - 1)]]), 2, [[1, 2], [1, -1]]),
        (np.array([[1.0, 3]]) * (1 / (s - 1)), 1, [[1, 3]]),
        (satellite, 2, np.array([[-98, 30], [-30, -98]]) / 104),
        ((1 / s) / (1 + 1 / s), 1, 1 / 3),
    ):
        assert G.nstates == states and np.allclose(G(2.0), value)
    cancelled = 1 / (s - 1) * ((s - 1) / (s + 1))
    assert bl.hinf_norm(cancelled / (1 + cancelled)).value == np.inf
    assert (cancelled + 1 / s).nstates == 3
    assert (bl.StateSpace(1, 1, 1) + bl.StateSpace(1, 1, 1)).nstates == 2


def test_dividing_by_a_matrix_inverts_it():
    G, N = bl.tf(1, [1, 1]) * np.eye(2), [[1, 2], [3, 5]]
    assert np.allclose((G / np.array(N))(0), np.linalg.inv(N))


def test_slow_poles_are_not_fused_beside_a_fast_one():
    s, point = bl.tf("s"), 1e-3j
    for formula in (
        lambda s: 1 / s + 1e6 / (s + 1e6) - 1 / (s - 1e-3),
        lambda s: 1 / s + 1e-4 / s**2 + 1e4 / (s + 1e4),
    ):
        assert formula(s).nstates == 3 and formula(s)(point) == pytest.approx(formula(point))
        assert bl.minreal(formula(s))(point) == pytest.approx(formula(point))


def test_copies_are_merged_only_if_they_agree_at_every_value():
    G, k = bl.tf(1, [1, -1]), bl.Parameter(value=-1.0)
    assert (G * k - G * bl.abs(k))(2.0) == pytest.approx(-2)
    k.value = 1e12
    assert (bl.feedback(G * (1 + 1e-12 * k)) - bl.feedback(G))(2.0) == pytest.approx(2 / 3 - 1 / 2)


def test_stable_numeric_connections_keep_their_states():
    G = bl.tf(1, [1, 2, 1])
    assert (G + G).nstates == 4 and np.allclose((G / np.array([1, 2]))(0), [[1, 0.5]])


def test_minreal_removes_stable_copies_beside_an_expression():
    G, k = bl.tf(1, [1, 2, 1]), bl.Parameter(value=2.0)
    least = bl.minreal(k * G + G)
    assert least.nstates == 2 and least(1.0) == pytest.approx(0.75)
