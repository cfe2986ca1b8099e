"""Responses at poles, other libraries' tuples, hidden modes in truncation, and signed weights."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import bmilang as bl

s, z = bl.tf("s"), bl.tf("z", dt=0.1)


def mixed(G, seed=0):
    """The same system in dense coordinates, where rounding hides what cancels."""
    A, B, C, D = G
    U = np.linalg.qr(np.random.default_rng(seed).normal(size=A.shape))[0]
    return bl.StateSpace(U.T @ A @ U, U.T @ B, C @ U, D, G.dt)


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize(
    ("factor", "point", "dt"),
    [
        ([1, 0], 0, 0),
        ([1, -1], 1, 0.1),
        ([1, 1], -1, 0.1),
        ([1, 0, 1], 1j, 0),
        ([1, 0, 2], 1j * 2**0.5, 0),
        ([1, 0.7], -0.7, 0),
    ],
)
def test_the_response_at_a_pole_that_cancels_is_its_limit(factor, point, dt, power):
    common = (np.poly1d(factor) ** power).coeffs
    G = bl.tf(2 * common, np.polymul(common, [1, -0.3]), dt)
    rest = bl.tf(2, [1, -0.3], dt)
    product = bl.tf(common, np.poly([-5] * (len(common) - 1)), dt) * bl.tf(1, common, dt) * rest
    assert [G(point), mixed(G)(point)] == pytest.approx([2 / (point - 0.3)] * 2, rel=1e-8)
    assert product(point) == pytest.approx(rest(point) / (point + 5) ** (len(common) - 1), rel=1e-7)
    assert abs((G * bl.tf(1, factor, dt))(point)) == np.inf


def test_only_the_entries_that_have_a_pole_are_infinite_at_it():
    G = bl.bmat([[1 / s, 2 / (s + 1)], [0, s / (s**2 + 4 * s)]])
    for same in (G, bl.StateSpace(*G), mixed(G)):
        assert same(0) == pytest.approx(np.array([[np.inf, 2], [0, 0.25]]))
    assert bl.tf([1, 0], [1, 1, 0])([0, 1]) == pytest.approx([1, 0.5])


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
def test_a_pole_that_nearly_cancels_is_kept(rate):
    assert bl.zpk([-2e-12 * rate], [-1e-12 * rate, -1e3 * rate], 1e3 * rate)(0) == pytest.approx(2)
    assert bl.zpk([-1e-9 * rate], [0, -rate], rate)(0) == np.inf
    assert bl.zpk([0], [0, -1e-6 * rate, -1e6 * rate], rate**2)(0) == pytest.approx(1)
    slow = [0, 1e-3j * rate, -1e-3j * rate, -1e6 * rate]
    assert bl.zpk([0], slow, rate**3)(0) == pytest.approx(1)


@pytest.mark.parametrize(
    "foreign",
    [
        control.pade(1, 1),
        control.pade(0, 1),
        control.pade(1, 3, 2),
        2 * control.pade(1, 1),
        scipy.signal.butter(1, 0.2),
        scipy.signal.butter(2, 0.2, output="zpk"),
        scipy.signal.tf2ss([1], [1, 1]),
        scipy.signal.ss2tf(-1, 1, 1, 0),
        scipy.signal.cont2discrete(([1], [1, 1]), 0.1),
    ],
)
def test_a_tuple_that_stands_for_a_system_is_no_gain(foreign):
    G, plant = bl.tf(2, [1, 1]), bl.Plant(1, 1, 1, 1, 1)
    uses = [G.__mul__, G.__rmul__, G.__add__, G.__sub__, G.__truediv__, G.__rtruediv__]
    uses += [bl.hinf_norm, bl.spectral_abscissa, bl.margins, bl.unmodelled, bl.minreal, plant.close]
    uses += [lambda H: bl.feedback(G, H), lambda H: bl.mixed_sensitivity(G, H)]
    uses += [lambda H: bl.append(G, H), lambda H: bl.hstack([G, H]), lambda H: bl.check(plant, H)]
    for use in uses:
        with pytest.raises(bl.InputError, match="looks like"):
            use(foreign)


def test_gains_in_lists_and_tuples_stay_gains():
    G, k = bl.tf(1, [1, 1]), bl.Variable(value=2)
    gains = [[[1, 2], [3, 4]], ((1, 2), (3, 4)), [(1, 2), (3, 4)], ([1, 2], [0, 4])]
    for K in [*gains, ([1, 2], [3, 4], [5, 6])]:
        assert (G * K)(0) == pytest.approx(np.array(K))
    assert (G * ([1, k], [3, 4]))(0) == pytest.approx(np.array(gains[0]))
    plant = bl.Plant(np.zeros((2, 2)), *[np.eye(2)] * 4)
    assert plant.close(([1, 2], [3, 4])).A.tolist() == gains[0]
    assert (G * bl.pade(1))(2) == pytest.approx(0)


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("hidden", [[[0]], [[2]], [[0, 1], [0, 0]], [[0, 3], [-3, 0]]])
@pytest.mark.parametrize(("reached", "seen"), [(0, 1), (1, 0), (0, 0)])
def test_truncation_spends_no_state_on_a_hidden_mode(hidden, reached, seen, dt, method):
    A, k = scipy.linalg.block_diag(-1, hidden), len(hidden)
    G = bl.StateSpace(A, np.c_[[1, *[reached] * k]], [[1, *[seen] * k]])
    G, lag = (bl.c2d(H, dt) if dt else H for H in (G, 1 / (s + 1)))
    for same in (G, mixed(G)):
        assert bl.balanced_truncation(same, 1, method)(0.5j) == pytest.approx(lag(0.5j))


def test_truncation_keeps_the_unstable_poles_that_show():
    lags = bl.StateSpace(-np.diag(np.geomspace(1, 1e3, 40)), np.ones((40, 1)), np.ones((1, 40)))
    G = lags + 1e-6 / (s - 1) + bl.StateSpace(np.diag([0, 3]), [[0], [1]], [[1, 0]])
    for same in (G, mixed(G)):
        small = bl.balanced_truncation(same, 5)
        assert small.poles()[small.poles().real > -0.1] == pytest.approx([1])
        assert small(2j) == pytest.approx(bl.balanced_truncation(lags, 4)(2j), rel=1e-5)
    assert bl.balanced_truncation(1 / z + 0 / (z - 1), 1)(2) == pytest.approx(0.5)
    assert bl.balanced_truncation(bl.StateSpace(0, 0, 1, 3), 0).D == 3


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("ends", [(-9, 0.5), (9, -0.5), (-9, -0.5), (0.1, -4), (0, -4), (-9, 0)])
def test_a_weight_has_the_signs_that_were_asked_for(ends, order, dt):
    W = bl.makeweight(ends[0], 2, ends[1], dt, order)
    low, middle, high = W([1, np.exp(2j * dt), -1] if dt else [0, 2j, np.inf])
    assert (low, high, abs(middle)) == pytest.approx((*ends, 1), abs=1e-9)
    assert (abs(W.poles()) < 1 if dt else W.poles().real < 0).all()


def test_a_weight_of_even_order_cannot_change_its_sign():
    assert bl.makeweight(-9, 2, -0.5, order=2)(0) == pytest.approx(-9)
    with pytest.raises(bl.InputError, match="odd order"):
        bl.makeweight(-9, 2, 0.5, order=2)
