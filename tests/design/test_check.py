import json
import math

import control
import numpy as np
import pytest
import scipy.sparse

import bmilang as bl
from bmilang.design.analysis.check import check

SCALAR = bl.Plant([[1.0]], [[1.0]], [[1.0]], [[1.0]], [[1.0]])


def test_a_resonance_has_its_textbook_peak():
    plant = bl.Plant([[0, 1], [-1, 0]], [[0], [1]], [[0], [1]], [[1, 0]], [[0, 1]])
    found, zeta = check(plant, [[-0.2]]), 0.1
    assert found.stable and found.radius is None and not found.sampled
    assert found.abscissa == pytest.approx(-zeta)
    peak = (math.sqrt(1 - 2 * zeta**2), 1 / (2 * zeta * math.sqrt(1 - zeta**2)))
    assert found.peaks[0] == pytest.approx(peak, rel=1e-5)
    assert (found.hinf, found.h2) == pytest.approx((peak[1], math.sqrt(1 / (4 * zeta))))
    assert not found.stationarity.is_stationary
    document = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert document["value"] == found.hinf and document["poles"][0][0] == pytest.approx(-zeta)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_a_dynamic_loop_agrees_with_python_control(dt):
    rng = np.random.default_rng(1)
    B, C = rng.normal(size=(2, 2)), rng.normal(size=(2, 2))
    P = control.ss([[-0.5, 0.4], [-0.4, -0.5]], B, C, [[0, 1], [0, 0.3]], dt)
    K = control.ss(-0.6, 1, 0.05, 0.02, dt)
    loop, found = P.lft(K, 1, 1), check(bl.Plant.from_system(P, 1, 1), K)
    norm, frequency = control.linfnorm(loop)
    assert found.hinf == pytest.approx(norm, rel=1e-7)
    assert found.peaks[0][0] == pytest.approx(frequency, abs=1e-3)
    assert found.h2 == pytest.approx(control.norm(loop, 2))
    assert np.sort_complex(found.poles) == pytest.approx(np.sort_complex(loop.poles()))
    assert found.radius == (pytest.approx(abs(loop.poles()).max()) if dt else None)


def test_infinite_norms_have_a_reason():
    found = check(SCALAR, [[0.5]])
    assert (found.stable, found.abscissa, found.hinf, found.peaks) == (False, 1.5, math.inf, ())
    assert found.stationarity is None and "inf: the loop is unstable" in str(found)
    through = check(bl.Plant(1.0, 1.0, 1.0, 1.0, 1.0, D11=1.0), [[-2.0]])
    assert through.h2 == math.inf and "feeds through" in through.h2_note


def test_a_synthesised_controller_is_stationary():
    plant = bl.load_plant("PSM")
    found = check(plant, bl.synthesize(plant, starts=2))
    assert found.hinf == pytest.approx(0.9202, rel=1e-4) and found.stationarity.is_stationary


def test_a_plant_without_a_channel_has_its_poles_checked():
    found = check(bl.Plant(1.0, np.zeros((1, 0)), 1.0, np.zeros((0, 1)), 1.0), [[-3.0]])
    assert (found.abscissa, found.hinf, found.h2, found.stationarity) == (-2, 0, 0, None)


def test_a_large_sparse_loop_is_sampled_and_never_dense(monkeypatch):
    plant = bl.load_plant("heat:25")
    K, toarray = -2 * np.eye(plant.nu), scipy.sparse.csr_array.toarray
    poles = np.linalg.eigvals(plant.close(K).A.toarray())

    def only_thin(M, *arguments, **keywords):
        assert min(M.shape) < plant.nx
        return toarray(M, *arguments, **keywords)

    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", only_thin)
    monkeypatch.setattr(scipy.sparse.csc_array, "toarray", only_thin)
    idle = bl.StateSpace(-50.0, np.zeros((1, plant.ny)), np.zeros((plant.nu, 1)), K)
    static, dynamic = check(plant, K), check(plant, idle)
    assert static.sampled and static.h2 is None and "sampled" in str(static)
    assert static.abscissa == pytest.approx(poles.real.max())
    assert (dynamic.abscissa, dynamic.hinf) == pytest.approx((static.abscissa, static.hinf))


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (np.zeros((3, 2)), "needs 2×3; transpose it"),
        (bl.Variable((2, 3)), "no value"),
        (bl.StateSpace(0.5, np.ones((1, 3)), np.ones((2, 1)), dt=1), "sample time"),
    ],
)
def test_a_misfit_is_refused(controller, message):
    with pytest.raises(bl.InputError, match=message):
        check(bl.load_plant("PSM"), controller)


def test_a_result_is_tested_within_its_own_bounds_and_structure():
    plant = bl.load_plant("PSM")
    bounded = bl.controllers.decentralised([(1, 2), (1, 1)], bounds=(-0.01, 0.01))
    K = bl.Variable((plant.nu, plant.ny), name="K")
    limits = [K <= 0.01, K >= -0.01]
    for result in (
        bl.synthesize(plant, controller=bounded, starts=1),
        bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(K))), limits).solve(starts=1),
    ):
        assert bl.check(plant, result).stationarity.is_stationary
        assert "its design allowed" in str(bl.check(plant, result))
        assert not bl.check(plant, result["K"]).stationarity.is_stationary


@pytest.mark.parametrize("dt", [0, 1])
def test_a_pole_that_only_rounding_makes_stable_is_not(dt):
    """The rows of a consensus matrix add up to an exact pole on the boundary."""
    for seed in range(20):
        M = np.random.default_rng(seed).integers(1, 5, (4, 4)) / 32
        A, B = M - np.diag(M.sum(axis=1) - dt), np.array([[1], [-1], [0], [0]])
        G = bl.StateSpace(A, B, B.T, dt=dt)
        assert bl.hinf_norm(G).value == bl.h2_norm(G).value == math.inf
        assert not bl.check(bl.Plant(A, B, B, B.T, B.T, dt=dt), 0.0).stable
    slow = bl.StateSpace([[-1e-15, 1], [0, -1e3]], [[0], [1]], [[1e-12, 0]])
    assert bl.hinf_norm(slow).value == pytest.approx(1)
