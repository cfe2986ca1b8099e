"""Structured controllers in any units, against scans and closed forms."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bmilang as bl
from bmilang.numerics.tangent.elastic_program import solve_elastic
from bmilang.numerics.tangent.local_model import LocalModel


def test_the_step_is_that_of_a_general_solver():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(2, 2, 3)) + 1j * rng.normal(size=(2, 2, 3))
    cost = LocalModel.block(np.array([0.0, -0.01]), 0.2 * slopes)
    limits = LocalModel.planes(np.array([0.01, -0.02]), 0.2 * rng.normal(size=(2, 3)))

    def merit(z):
        return cost.predict(z) + 2 * max(limits.predict(z), 0) + z @ z / 2

    step = solve_elastic([cost, limits], 2.0, np.zeros((0, 3)), np.zeros(0), 1.0)
    least = minimize(merit, np.zeros(3), method="Nelder-Mead", tol=1e-10).fun
    assert merit(step.z) - least <= 0.2 * (merit(np.zeros(3)) - least)


@pytest.mark.parametrize("unit", [1.0, 1e4, 1e9])
def test_a_disk_drive_is_tuned_in_any_unit_of_frequency(unit):
    def weight(s):
        return (s / 2**0.5 + 5000) ** 2 / (s + 150) ** 2

    k, w, s = bl.Variable(value=0.03), bl.Variable(value=3.8e5 / unit), unit * bl.tf("s")
    C = k * (s / 1500 + 1) / (s / 6e4 + 1) * bl.tf([1, 0.1 * w, w**2], [1, w, w**2])
    plant = bl.mixed_sensitivity(3.8e7 / s**2, weight(s), 0.01, 0.5)
    result = bl.synthesize(plant, controller=C, starts=1)
    s, w = 1j * np.geomspace(1, 1e8, 20_000), unit * w.value
    C = k.value * (s / 1500 + 1) / (s / 6e4 + 1) * (1 - 0.9 * w * s / (s**2 + w * s + w**2))
    L = 3.8e7 / s**2 * C
    gains = np.linalg.norm([weight(s), 0.01 * C, 0.5 * L], axis=0) / abs(1 + L)
    assert result.value == pytest.approx(gains.max(), rel=1e-4)
    assert result.value < 0.7675


@pytest.mark.parametrize(("rate", "gain"), [(1e-4, 1e3), (1e6, -1e-4)])
def test_a_pi_needs_no_start(rate, gain):
    s, z = bl.tf("s") / rate, 1j * np.geomspace(0.05, 5, 300)[:, None, None]
    kp, ki = np.linspace(0.4, 0.9, 51)[:, None], np.linspace(0.2, 0.45, 251)
    is_met = (abs(1 + (kp + ki / z) / (z + 1) ** 3) >= 1 / 1.4).all(axis=(0,)).any(axis=0)
    C = bl.controllers.pid(1, 1, pattern={"KD": 0})
    limit = bl.hinf_norm(bl.feedback(1, gain / (s + 1) ** 3 * C)) <= 1.4
    integral = gain / rate * C.parameters["KI"][0, 0]
    result = bl.Problem(bl.Maximize(integral), [limit]).solve()
    assert result.value == pytest.approx(ki[is_met].max(), abs=2e-3)
    assert result.status == "locally_optimal"


@pytest.mark.parametrize("method", ["auto", "sqp"])
def test_a_repeated_singular_value_is_left(method):
    # The gain of K / (s + 1) is that of K, so the least gain of its inverse is one half.
    K = bl.Variable((3, 3), value=0.01 * np.eye(3))
    limit = bl.hinf_norm(bl.StateSpace(-np.eye(3), K, np.eye(3))) <= 2
    problem = bl.Problem(bl.Minimize(bl.sigma_max(bl.inv(K))), [limit])
    assert problem.solve(method=method, starts=1).value == pytest.approx(0.5, rel=1e-3)


def test_new_scenarios_can_change_the_best_basin():
    # Near x = 1 the pole is fastest for the first scenarios, but slow for a narrow range of p.
    x, p = bl.Variable(bounds=(-2, 2), value=1.0), bl.Uncertain(-1, 1)
    bump = 1 / (1 + 100 * (p - 0.5) ** 2)
    lag = 1 + (x**2 - 1) ** 2 - 0.05 * x + 0.1 * bump * (x + 1) ** 2
    result = bl.Problem(bl.Minimize(bl.hinf_norm(bl.StateSpace(-1.0, lag, 1.0)))).solve()
    assert result.value == pytest.approx(1.05, abs=0.005)


def test_the_wood_berry_column_reaches_the_value_of_boyd_hast_and_astrom():
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    rows = zip(gains, [[16.7, 21], [10.9, 14.2]], [[1, 3], [7, 3]], strict=True)
    G = bl.bmat(
        [
            [bl.tf(gain, [lag, 1]) * bl.delay(wait) for gain, lag, wait in zip(*row, strict=True)]
            for row in rows
        ]
    )
    C, eye = bl.controllers.pid(2, 2, tau=0.3), np.eye(2)
    limits = [
        bl.hinf_norm(bl.feedback(eye, G * C)) <= 1.4,
        bl.hinf_norm(bl.feedback(G * C, eye)) <= 1.4,
        bl.hinf_norm(bl.feedback(C, G)) <= 0.738,
    ]
    cost = bl.sigma_max(bl.inv(gains @ C.parameters["KI"]))
    assert 2.24 <= bl.Problem(bl.Minimize(cost), limits).solve(starts=1).value <= 2.26


def test_a_run_that_the_edge_of_stability_blocks_gives_way():
    """On an unstable plant the best PI has no integral gain, where one pole nears the axis."""
    s, z = bl.tf("s"), 1j * np.geomspace(1e-3, 30, 20_000)
    gains = np.linspace(1.3, 1.4, 201)[:, None]
    truth = (1 / abs(1 + gains * np.exp(-z / 2) / (z - 1))).max(axis=1).min()
    loop = bl.delay(0.5) / (s - 1) * (bl.Variable() + bl.Variable() / s)
    result = bl.Problem(bl.Minimize(bl.hinf_norm(bl.feedback(1, loop)))).solve(starts=1)
    assert result.value == pytest.approx(truth, rel=1e-3)
