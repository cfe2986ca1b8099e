import control
import numpy as np
import pytest

import bmilang as bl
from bmilang import controllers

S = 0.3 + 0.9j


def sampled(K):
    """The response at S for random parameters, and those parameters."""
    rng = np.random.default_rng(0)
    for v in K.parameters.values():
        v.value = v._unpack(np.clip(rng.uniform(0.5, 2, v._count), v._low, v._high))
    values = {name: v.value for name, v in K.parameters.items()}
    return K.to_control()(S, squeeze=False), values


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("tau", [None, 0.2])
@pytest.mark.parametrize(
    ("pattern", "integrators"),
    [
        (np.ones((1, 1)), 1),
        (np.ones((3, 2)), 2),
        (np.ones((2, 3)), 2),
        (np.array([[1, 0, 0], [0, 0, 0]]), 1),
        (np.array([[1, 1, 1], [1, 0, 0], [1, 0, 0]]), 2),
    ],
)
def test_pid_is_its_formula_with_no_spare_integrator(dt, tau, pattern, integrators):
    K = controllers.pid(*pattern.shape, tau=tau, pattern=pattern, dt=dt)
    response, p = sampled(K)
    s = (S - 1) / (dt * S) if dt else S
    expected = p["KP"] + p["KI"] / s + p["KD"] * s / (1 + (tau or p["tau"]) * s)
    np.testing.assert_allclose(response, expected, atol=1e-12)
    assert (K.nstates, K.dt) == (2 * integrators, dt)


def test_pi_and_pd_have_only_their_own_states():
    assert list(controllers.pid(1, 1, pattern={"KD": 0}).parameters) == ["KP", "KI"]
    for PD in (controllers.pid(1, 1, pattern={"KI": 0}), controllers.pid(1, 1, fixed={"KI": 0})):
        sampled(PD)
        assert PD.poles() == pytest.approx([-1 / PD.parameters["tau"].value])


def test_fractions_and_bases_are_their_formulas():
    response, p = sampled(controllers.transfer_function(1, 2))
    assert response == pytest.approx(np.polyval(p["num"], S) / np.polyval(p["den"], S))
    for side, size in (("right", 3), ("left", 2)):
        response, p = sampled(controllers.matrix_fraction(2, 3, 2, 2, side=side))
        N = p["N0"] + p["N1"] * S + p["N2"] * S**2
        inverse = np.linalg.inv(p["D0"] + p["D1"] * S + np.eye(size) * S**2)
        np.testing.assert_allclose(response, N @ inverse if side == "right" else inverse @ N)
    K = controllers.basis(2, 3, [2, control.tf(1, [1, 0.5], 0.1)])
    response, p = sampled(K)
    np.testing.assert_allclose(response, 2 * p["K0"] + p["K1"] / (S + 0.5))
    assert (K.nstates, K.dt) == (2, 0.1)


def test_an_observer_separates_the_poles():
    plant = bl.Plant([[0, 1], [2, 0]], [0, 1], [0, 1], [1, 0], [1, 0], D22=0.5)
    K = controllers.observer_based(plant)
    _, p = sampled(K)
    parts = (plant.A + plant.B2 @ p["F"], plant.A - p["L"] @ plant.C2)
    np.testing.assert_allclose(np.poly(plant.close(K).A.value), np.polymul(*map(np.poly, parts)))


def test_decentralised_loops_do_not_talk():
    K = controllers.decentralised([(1, 2), (2, 1)], order=[2, 0])
    np.testing.assert_array_equal(sampled(K)[0] != 0, [[1, 1, 0], [0, 0, 1], [0, 0, 1]])
    assert (K.nstates, controllers.decentralised([(1, 1)] * 3, 1).nstates) == (2, 3)


def test_patterns_fixed_entries_and_bounds_hold_exactly():
    plant = bl.load_plant("PSM")
    fixed = [[np.nan, np.nan, np.nan], [np.nan, 0.1, np.nan]]
    K = controllers.fixed_order(
        2, 3, pattern=[[1, 1, 0], [0, 0, 1]], fixed=fixed, bounds=(-0.3, 0.3)
    )
    result = bl.synthesize(plant, controller=K, starts=2)
    gain = result.controller.D
    assert (gain[0, 2], gain[1, 0], gain[1, 1]) == (0, 0, 0.1)
    assert 0.299 < abs(gain).max() <= 0.3
    np.testing.assert_array_equal(gain, result.parameters["K"])


def test_a_dynamic_pattern_covers_the_four_matrices():
    _, p = sampled(controllers.fixed_order(1, 2, 1, pattern=[[1, 1, 0], [1, 0, 1]]))
    assert [(M != 0).tolist() for M in p.values()] == [[[1]], [[1, 0]], [[1]], [[0, 1]]]


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "structure",
    [
        lambda dt: controllers.pid(1, 1, dt=dt, bounds={"tau": (0.05, 1)}),
        lambda dt: controllers.transfer_function(1, 1, dt=dt),
        lambda dt: controllers.matrix_fraction(1, 1, 0, 1, dt=dt),
        lambda dt: controllers.basis(1, 1, [1, bl.tf(1, [1, 0.5], dt)]),
        lambda dt: bl.tf(1, [1, 0.5], dt) * controllers.fixed_order(1, 1, dt=dt),
    ],
)
def test_each_structure_is_tuned(structure, dt):
    G, W = control.tf(1, [1, 2, 1]), control.tf([0.5, 0.3], [1, 0.03])
    G, W = (G.sample(dt), W.sample(dt)) if dt else (G, W)
    plant = bl.mixed_sensitivity(G, W, 0.1)
    result = bl.synthesize(plant, controller=structure(dt), starts=2)
    T = plant.to_system().to_control().lft(result.controller.to_control())
    assert control.linfnorm(T)[0] == pytest.approx(result.value, rel=1e-6)
    assert result.value < 3  # The open loop has 10.
    assert result.parameters
    assert 0.05 <= result.parameters.get("tau", 1) <= 1


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: controllers.fixed_order(1, 1, -1), "order must be a whole number"),
        (lambda: controllers.fixed_order(1.5, 1), "nu must be a whole number"),
        (lambda: controllers.fixed_order(2, 2, pattern=np.eye(3)), "must be 2×2"),
        (lambda: controllers.fixed_order(2, 2, 1, pattern=np.eye(2)), "AK, BK"),
        (lambda: controllers.fixed_order(1, 1, fixed=np.inf), "NaN"),
        (lambda: controllers.fixed_order(1, 1, bounds={"KP": (0, 1)}), "parameters are K"),
        (lambda: controllers.fixed_order(1, 1, bounds=(1, 0)), "no room"),
        (lambda: controllers.decentralised([1, 2]), "pairs"),
        (lambda: controllers.decentralised([(1, 1)], [1, 1]), "one for each block"),
        (lambda: controllers.pid(1, 1, tau=0), "positive"),
        (lambda: controllers.transfer_function(2, 1), "improper"),
        (lambda: controllers.matrix_fraction(1, 1, 0, 1, side="up"), "left"),
        (lambda: controllers.basis(1, 1, []), "list of systems"),
        (lambda: controllers.observer_based(bl.tf(1, [1, 1])), "needs a Plant"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(bl.ModelError, match=cause):
        mistake()
