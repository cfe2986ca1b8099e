"""What may be claimed of controllers of any order, where Riccati equations alone go wrong."""

import control
import numpy as np
import pytest
import scipy.linalg

import bmilang as bl
from bmilang.numerics.hinf.full_order_witness import HinfWitness
from bmilang.numerics.synthesis import any_order

OPTIONS = {"workers": 1, "starts": 2}


def speeds(states=(1, 1, 1, 1), rate=1.0):
    """Two masses, of which only speeds and an acceleration are seen: zeros at s = 0."""
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.8, 0], [1, -1, 0, -0.8]])
    one, x = np.eye(4), np.array(states)[:, None]
    B1, B2, C1, C2 = np.outer(one[3], [1, 0]), one[:, [2]], np.array([one[3], 0.1 * A[2]]), one[[2]]
    moving = rate * A * x / x.T, rate * B1 * x, rate * B2 * x
    return bl.Plant(*moving, C1 / x.T, C2 / x.T, D12=[[0], [0.1]], D21=[[0, 0.1]])


def norm(plant, K, kind="inf"):
    return control.norm(plant.close(K).to_control(), kind, tol=1e-9)


UNITS = [(), ((1e-3, 7.0, 3e4, 0.01), 1.0), ((3, 1e6, 1e-5, 1), 1e4), ((1, 1, 1, 1), 0.3)]


@pytest.mark.parametrize("units", UNITS)
def test_zeros_at_rest_refute_no_target_that_can_be_met(units):
    plant = speeds(*units)
    best = bl.synthesize(plant, "full")
    assert best.status == "optimal"
    assert best.bound <= norm(plant, best.controller) <= 0.591
    assert bl.synthesize(plant, target=0.75, **OPTIONS).status == "no_feasible_point"
    assert norm(plant, bl.synthesize(plant, "full", target=0.75).controller) <= 0.75
    assert bl.synthesize(plant, target=0.58, **OPTIONS).status == "infeasible"


def test_global_and_compare_inherit_no_false_bound():
    plant, K = speeds(), bl.controllers.fixed_order(1, 1, 0, bounds=(-5, 5))
    least = min(norm(plant, np.array([[gain]])) for gain in np.linspace(-1.5, 0, 60))
    result = bl.synthesize(plant, controller=K, method="global", workers=1)
    assert result.status == "optimal" and result.bound <= least
    table = bl.compare(plant, methods="kkt", workers=1)
    assert 0.59 <= table.lower_bound <= norm(plant, bl.synthesize(plant, "full").controller)


def test_a_bound_without_a_witness_grants_nothing(monkeypatch):
    monkeypatch.setattr(any_order, "_RECENT", {})
    monkeypatch.setattr(HinfWitness, "check", lambda *_: 0.0)
    plant = speeds()
    assert bl.synthesize(plant, target=0.3, **OPTIONS).status == "no_feasible_point"
    result = bl.synthesize(plant, "full")
    assert result.status != "optimal" and result.bound is None
    assert not bl.compare(plant, methods="kkt", workers=1).lower_bound


@pytest.mark.parametrize("target", [None, 2.2, 3.0])
@pytest.mark.parametrize("rate", [1.0, 2.0**-5, 3.0])
def test_a_zero_at_rest_is_not_cancelled(rate, target):
    """z = 2.25 b w/(s + b) + s u/(s + a), and y = w: at rest no stable loop is below 2.25."""
    a, b = 3.375 * rate, 1.5 * rate
    plant = bl.Plant(
        -np.diag([a, b]), [[0], [b]], [[a], [0]], [[-1, 2.25]], [[0, 0]], D12=[[1]], D21=[[1]]
    )
    result = bl.synthesize(plant, "full", target=target)
    assert result.status == ("infeasible" if target == 2.2 else "optimal")
    assert result.value >= 2.25 * (1 - 1e-9) and result.bound == pytest.approx(2.25)


def test_state_feedback_is_optimal_in_h2_without_noise():
    plant = bl.plants.mass_spring(2)
    A, B1, B2, C1, _, D11, D12, *_ = plant._matrices()
    result = bl.synthesize(bl.Plant(A, B1, B2, C1, np.eye(4), D11, D12), "full", "h2")
    X = scipy.linalg.solve_continuous_are(A, B2, C1.T @ C1, D12.T @ D12)
    assert result.status == "optimal"
    assert result.bound == pytest.approx(np.trace(B1.T @ X @ B1) ** 0.5, rel=1e-5)


def test_h2_with_a_direct_term_that_a_gain_cancels():
    """The gain u = 2y, closed first, leaves the scalar LQG problem with A = 1."""
    B1, C1, D12, D21 = (
        np.array([[1.0, 0]]),
        np.array([[1.0], [0]]),
        np.eye(2, 1, -1),
        np.eye(1, 2, 1),
    )
    plant = bl.Plant(-1, B1 - 2 * D21, 1, C1 - 2 * D12, 1, -2 * D12 @ D21, D12, D21)
    result, X = bl.synthesize(plant, "full", "h2"), 1 + 2**0.5
    assert result.status == "optimal"
    assert result.value == pytest.approx((X + X**3) ** 0.5, rel=1e-9)


@pytest.mark.parametrize("objective", ["hinf", "h2"])
def test_a_time_limit_that_cuts_the_riccati_work_is_reported(objective):
    result = bl.synthesize(bl.plants.mass_spring(40), "full", objective, time_limit=1e-3)
    assert result.stopped_by == "time_limit" and result.status != "optimal"
