"""Problems whose optimum is known from Riccati equations or from the literature."""

import control
import numpy as np
import pytest
import scipy.linalg

import bmilang as bl

both_times = pytest.mark.parametrize("dt", [0, 0.1])


def regular_plant(dt, state_feedback=False):
    A = np.array([[0.0, 1.0], [2.0, -1.0]])
    A, B = scipy.linalg.expm(A * dt) if dt else A, np.array([[0.0], [dt or 1.0]])
    B1, C1, D12 = np.eye(2, 3) * (dt or 1.0), np.eye(3, 2), [0, 0, 1]
    if state_feedback:
        return bl.Plant(A, B1, B, C1, np.eye(2), D12=D12, dt=dt)
    return bl.Plant(A, B1, B, C1, [1, 0], D12=D12, D21=[0, 0, 1], dt=dt)


@both_times
def test_state_feedback_h2_is_lqr(dt):
    plant = regular_plant(dt, state_feedback=True)
    F, X, _ = (control.dlqr if dt else control.lqr)(plant.A, plant.B2, np.eye(2), 1)
    result = bl.synthesize(plant, objective="h2")
    assert result.value == pytest.approx(np.sqrt(np.trace(plant.B1.T @ X @ plant.B1)), rel=1e-6)
    np.testing.assert_allclose(result.controller.D, -F, rtol=1e-2)


def lqg(plant):
    """The optimal controller; in discrete time it uses the current measurement."""
    A, B, C, W = plant.A, plant.B2, plant.C2, plant.B1 @ plant.B1.T
    if not plant.dt:
        F, L = control.lqr(A, B, np.eye(2), 1)[0], control.lqr(A.T, C.T, W, 1)[0].T
        return control.ss(A - B @ F - L @ C, L, -F, 0)
    F, Y = control.dlqr(A, B, np.eye(2), 1)[0], control.dlqr(A.T, C.T, W, 1)[1]
    L = Y @ C.T / (C @ Y @ C.T + 1)
    update = np.eye(2) - L @ C
    return control.ss((A - B @ F) @ update, (A - B @ F) @ L, -F @ update, -F @ L, plant.dt)


def test_an_observer_based_controller_reaches_the_lqg_cost():
    plant = regular_plant(0)
    result = bl.synthesize(plant, objective="h2", controller=bl.controllers.observer_based(plant))
    optimum = control.norm(plant.to_system().to_control().lft(lqg(plant)), 2)
    assert result.value == pytest.approx(optimum, rel=1e-3)


@both_times
def test_full_order_h2_is_lqg(dt):
    plant = regular_plant(dt)
    optimum = control.norm(plant.to_system().to_control().lft(lqg(plant)), 2)
    assert bl.synthesize(plant, 2, "h2").value == pytest.approx(optimum, rel=1e-3)


@both_times
def test_full_order_hinf_reaches_the_riccati_optimum(dt):
    plant = regular_plant(dt)
    P = plant.to_system().to_control()
    if dt:
        # The bilinear map keeps H∞ norms, and so the optimum.
        A, B, C, D = plant.to_system()
        R = np.linalg.inv(A + np.eye(2))
        P = control.ss(R @ (A - np.eye(2)), 2**0.5 * R @ B, 2**0.5 * C @ R, D - C @ R @ B)
    optimum = control.hinfsyn(P, 1, 1)[2]
    assert bl.synthesize(plant, 2).value == pytest.approx(optimum, rel=1e-2)


def test_two_masses_and_a_spring_reach_their_six_fold_pole():
    A, B, C, _ = bl.tf(1, [1, 0, 2, 0, 0])
    plant = bl.Plant(A, B, B, C, C)
    result = bl.synthesize(plant, 2, "abscissa")
    T = control.feedback(control.ss(A, B, C, 0), result.controller.to_control(), sign=1)
    assert -0.78 < T.poles().real.max() <= -0.7
