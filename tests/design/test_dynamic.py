"""Controllers with states, judged by SLICOT and by closed forms."""

import control
import numpy as np
import pytest
import scipy.linalg
import slycot
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl
from tests.judges import lemma_blocks, random_plant

s = bl.tf("s")
LAGS = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)


def regular(seed, n=6, dt=0, direct=0.3):
    """Unstable, with every direct term."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / n**0.5 * 1.2
    shapes = [(n, 3), (n, 2), (3, n), (2, n), (3, 3), (3, 2), (2, 3), (2, 2)]
    B1, B2, C1, C2, D11, D12, D21, D22 = (rng.normal(size=shape) for shape in shapes)
    return bl.Plant(A, B1, B2, C1, C2, direct * D11, D12, D21, direct * D22, dt)


def loop(plant, K):
    return plant.to_system().to_control().lft(K.to_control(), plant.nu, plant.ny)


def norm(plant, K):
    T = loop(plant, K)
    is_stable = abs(T.poles()).max() < 1 if T.dt else T.poles().real.max() < 0
    return control.linfnorm(T)[0] if is_stable else np.inf


def slicot_reaches(plant, level):
    A, B, C, D = plant.to_system()
    sizes = len(A), B.shape[1], len(C), plant.nu, plant.ny
    try:
        if plant.dt:
            K = slycot.sb10dd(*sizes, level, A, B, C, D)[1:5]
        else:
            K = slycot.sb10ad(*sizes, level, A, B, C, D, job=4)[1:5]
    except ArithmeticError:
        return False
    return norm(plant, bl.StateSpace(*K, plant.dt)) <= level


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]))
def test_the_full_order_is_optimal(seed, dt):
    plant = regular(seed, dt=dt)
    result = bl.synthesize(plant, "full")
    assert (result.status, result.controller.nstates, result.controller.dt) == ("optimal", 6, dt)
    assert norm(plant, result.controller) == pytest.approx(result.value, rel=1e-5)
    assert result.bound <= result.value <= 1.0011 * result.bound
    assert not slicot_reaches(plant, 0.9999 * result.bound)


def test_h2_is_that_of_h2syn():
    plant = regular(1, direct=0)
    P, result = plant.to_system().to_control(), bl.synthesize(plant, "full", "h2")
    assert result.value == pytest.approx(control.norm(P.lft(control.h2syn(P, 2, 2)), 2))
    assert result.status == "optimal" and result.gap < 1e-6


def test_sampled_h2_cannot_be_improved():
    plant = regular(2, n=2, dt=1)
    result = bl.synthesize(plant, "full", "h2")
    assert result.value == pytest.approx(control.norm(loop(plant, result.controller), 2))
    searched = bl.synthesize(plant, 2, "h2", method="bfgs", starts=1, warm_start=result)
    assert result.status == "optimal" and searched.value == pytest.approx(result.value)


def test_h2_cancels_the_direct_term():
    plant = bl.Plant(1, [[1, 0]], 1, [[1], [0]], 1, [[0, 0], [0, 3]], [[0], [1]], [[0, 1]])
    result = bl.synthesize(plant, "full", "h2")
    assert result.status == "optimal" and pytest.approx(-3) == result.controller.D


@pytest.mark.parametrize("dt", [0, 0.1])
def test_stabilising(dt):
    plant = regular(3, n=16, dt=dt)
    result = bl.synthesize(plant, "full", "stabilize", min_decay=0.05)
    poles = loop(plant, result.controller).poles()
    assert (np.log(poles + 0j) / dt if dt else poles).real.max() <= -0.05


def test_a_singular_plant_nears_its_infimum():
    G, W = (s + 1) / (s**2 + 0.5 * s + 4), (2 * s**2 - 2.2 * s + 1) / (3 * s**2 + 0.2 * s + 0.01)
    result = bl.synthesize(plant := bl.mixed_sensitivity(G, W), "full")
    assert result.bound <= 2 / 3 * (1 + 1e-9) and result.value == pytest.approx(2 / 3, rel=2e-3)
    assert norm(plant, result.controller) == pytest.approx(result.value, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 1e-3, 1e-4])
def test_fast_sampling_is_as_good_as_continuous_time(dt):
    G, W = LAGS, (s / 1.5 + 10) / (s + 0.001)
    G, W = (bl.c2d(part, dt, "tustin") if dt else part for part in (G, W))
    result = bl.synthesize(plant := bl.mixed_sensitivity(G, W, 1), 3)
    assert result.value == pytest.approx(1.366, abs=2e-3)
    assert norm(plant, result.controller) == pytest.approx(result.value, rel=1e-4)


def test_a_weight_with_a_double_pole():
    plant = bl.mixed_sensitivity(LAGS, (s / 1.5**0.5 + 10) ** 2 / (s + 0.001) ** 2, 1)
    assert norm(plant, bl.synthesize(plant, 5).controller) <= 2.21


def test_a_target():
    plant = regular(4)
    best = bl.synthesize(plant, "full")
    for order in ("full", 6):
        mild = bl.synthesize(plant, order, target=1.5 * best.value)
        assert mild.status == "feasible" and norm(plant, mild.controller) <= 1.5 * best.value
        assert mild.value > 1.1 * best.value
        missed = bl.synthesize(plant, order, target=0.9 * best.value)
        assert (missed.status, missed.controller) == ("infeasible", None)


def with_fast_modes(core):
    rest = random_plant(0, nx=8, nw=3, nz=3)
    A = scipy.linalg.block_diag(core.A, 30 * rest.A)
    B1, B2 = (np.vstack([M, 0.01 * N]) for M, N in ((core.B1, rest.B1), (core.B2, rest.B2)))
    C1, C2 = (np.hstack([M, 0.01 * N]) for M, N in ((core.C1, rest.C1), (core.C2, rest.C2)))
    return bl.Plant(A, B1, B2, C1, C2, core.D11, core.D12, core.D21, core.D22)


def free(order, size=2):
    shapes = (order, order), (order, size), (size, order), (size, size)
    return bl.StateSpace(*map(bl.Variable, shapes))


def test_every_spelling_gets_the_riccati_start():
    core = regular(5, direct=0)
    plant, best = with_fast_modes(core), bl.synthesize(core, "full").value
    K, P, gamma = free(6), bl.Variable((12, 12), symmetric=True), bl.Variable()
    lemma = bl.bmat(lemma_blocks(core.close(K), P, gamma))
    results = [
        bl.synthesize(plant, 6),
        bl.synthesize([core, plant], 6),
        bl.synthesize(core, controller=bl.controllers.observer_based(core)),
        bl.Problem(bl.Minimize(bl.hinf_norm(bl.lft(plant.to_system(), free(6))))).solve(),
        bl.Problem(bl.Minimize(gamma), [lemma << 0, P >> 0]).solve(),
    ]
    for result in results:
        assert result.bound <= result.value <= 1.02 * best


def test_a_loop_written_by_hand_and_a_transfer_function():
    W, K = (s / 1.5 + 10) / (s + 0.001), free(4, 1)
    S, fraction = 1 / (1 + LAGS * K), bl.controllers.transfer_function(3, 3)
    for T in (bl.vstack([W * S, K * S]), bl.mixed_sensitivity(LAGS, W, 1).close(fraction)):
        result = bl.Problem(bl.Minimize(bl.hinf_norm(T))).solve(starts=1)
        assert result.value == pytest.approx(1.366, abs=2e-3)


def test_mixed_objectives():
    plant = regular(6, n=5, direct=0)
    h2, hinf = (bl.synthesize(plant, "full", objective) for objective in ("h2", "hinf"))
    T, level = plant.close(free(5)), (hinf.value * norm(plant, h2.controller)) ** 0.5
    result = bl.Problem(bl.Minimize(bl.h2_norm(T)), [bl.hinf_norm(T) <= level]).solve(
        starts=1, max_iterations=20
    )
    assert control.linfnorm(result[T].to_control())[0] <= level * (1 + 1e-6)
    assert result.bound == pytest.approx(h2.value) and result.value < 1.3 * h2.value


def test_a_static_gain_has_the_bound_too():
    result = bl.synthesize(plant := bl.plants.mass_spring(2), starts=2)
    assert result.bound == pytest.approx(bl.synthesize(plant, "full").value, rel=2e-3)
    assert f"{100 * (result.value / result.bound - 1):.3g}% above" in str(result)
    assert bl.synthesize(bl.load_plant("PSM"), gap=0.01).status == "optimal"


def test_a_sweep_falls_to_the_bound():
    results = bl.synthesize(bl.plants.mass_spring(2), order=[4, 0, 2], starts=2)
    assert [r.controller.nstates for r in results] == [4, 0, 2]
    assert results[1].value >= results[2].value >= results[0].value >= results[0].bound
    assert list(bl.plot.orders(results).lines[0].get_xdata()) == [0, 2, 4]


def test_integrators_under_a_slow_weight_do_not_set_the_unit_of_time():
    s, W = bl.tf("s"), bl.makeweight(1e4, 1, 0.5)
    plant, shifted = (bl.mixed_sensitivity(10 / (s - a) ** 2, W, 0.1) for a in (0, 0.01))
    rival = control.hinfsyn(shifted.to_system().to_control(), 1, 1)[2]
    result = bl.synthesize(plant, "full")
    assert 0.99 * result.value <= result.bound <= result.value <= rival


def test_the_full_order_takes_constant_expressions_and_parameters():
    a = bl.Parameter(value=1.0)
    plant = bl.Plant(bl.bmat([[a]]), [[1, 0]], 1, [[1], [0]], 1, D12=[[0], [1]], D21=[[0, 1]])
    assert bl.synthesize(plant, "full").value == pytest.approx(1 + 3**0.5, rel=2e-3)


def test_a_scalar_may_be_the_only_gain():
    x = bl.Variable(bounds=(0, 5))
    result = bl.Problem(bl.Minimize(bl.hinf_norm(bl.StateSpace([[-x - 0.1]], 1, 1)) + x)).solve()
    assert result.value == pytest.approx(1.9, rel=1e-5)
