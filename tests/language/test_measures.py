import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bmilang as bl
from bmilang.compiler.program import compile_program
from tests.judges import closed_loop, finite_differences, random_plant, true_norm

seeds, times = st.integers(0, 10_000), st.sampled_from([0, 0.1])


def small_gain(plant, seed):
    return 0.03 * np.random.default_rng(seed).standard_normal((plant.nu, plant.ny))


def criterion_at(measure, K, value):
    program = compile_program(bl.Problem(bl.Minimize(measure))._model)
    return program.objective, program.space.pack({K: value})


MEASURES = {
    "hinf": bl.hinf_norm,
    "band": lambda T: bl.hinf_norm(T, band=(0.5, 2.0)),
    "h2": lambda T: bl.h2_norm(T if T.dt else bl.StateSpace(T.A, T.B, T.C)),
    "poles": lambda T: bl.spectral_radius(T) if T.dt else bl.spectral_abscissa(T),
    "region": lambda T: bl.pole_region(T, decay=0.1, damping=0.7, max_frequency=50),
    "pseudo": lambda T: (bl.pseudospectral_radius if T.dt else bl.pseudospectral_abscissa)(T, 0.1),
    "mixture": lambda T: (
        2 * bl.hinf_norm(T) ** 2 + bl.maximum(bl.hinf_norm(T[0, 0]), bl.lambda_max(bl.he(T.A)))
    ),
}


@pytest.mark.parametrize("name", MEASURES)
@given(seed=seeds, dt=times)
def test_the_search_sees_the_true_value_and_gradient(name, seed, dt):
    plant = random_plant(seed, dt=dt)
    K = bl.Variable((2, 2), value=small_gain(plant, seed))
    measure = MEASURES[name](plant.close(K))
    criterion, x = criterion_at(measure, K, K.value)
    assert criterion.confirm(x) == pytest.approx(measure.value, rel=1e-9)
    assert criterion.value(x) == pytest.approx(measure.value, rel=1e-7)
    if np.isfinite(measure.value):
        expected = finite_differences(criterion.value, x, 1e-5)
        for gradient in (
            criterion.batch(x[None], np.zeros(1, int))[1][0],
            criterion.local_model(x).gradient,
        ):
            assert_allclose(gradient, expected, rtol=2e-3, atol=2e-4 * (1 + abs(expected).max()))


@given(seed=seeds, dt=times)
def test_norms_agree_with_slycot(seed, dt):
    plant = random_plant(seed, nx=5, dt=dt, direct=0.3 * (dt > 0))
    K = small_gain(plant, seed) / 3
    assert bl.hinf_norm(plant.close(K)).value == pytest.approx(true_norm(plant, K), rel=1e-7)
    assert bl.h2_norm(plant.close(K)).value == pytest.approx(
        control.norm(control.ss(*closed_loop(plant, K), dt), 2)
    )


def test_gradients_pass_through_any_expression_and_through_d22():
    base = random_plant(3)
    plant = bl.Plant(
        base.A, base.B1, base.B2, base.C1, base.C2, base.D11, base.D12, base.D21, np.ones((2, 2))
    )
    p = bl.Variable(3, value=[0.1, -0.2, 0.3])
    K = bl.bmat([[p[0] * p[1], p[2] ** 3], [0, p[0] / (2 + p[1])]])
    criterion, x = criterion_at(bl.hinf_norm(plant.close(K)), p, p.value)
    assert criterion.value(x) == pytest.approx(true_norm(plant, K.value), rel=1e-8)
    assert_allclose(
        criterion.local_model(x).gradient,
        finite_differences(criterion.value, x),
        rtol=1e-4,
        atol=1e-7,
    )


def test_a_multiple_singular_value_gives_the_directional_derivative():
    one, rng = np.eye(3), np.random.default_rng(0)
    resonance = np.kron([[-0.1, 1.0], [-1.0, -0.1]], one)
    B, C = np.kron([[0.0], [1.0]], one), np.kron([[1.0, 0.0]], one)
    K = bl.Variable((3, 3))
    criterion, x = criterion_at(bl.hinf_norm(bl.Plant(resonance, B, B, C, C).close(K)), K, 0 * one)
    model = criterion.local_model(x)
    for d in 1e-7 * rng.standard_normal((5, 9)):
        assert model.predict(d) - model.value == pytest.approx(
            criterion.value(x + d) - model.value, rel=2e-3
        )


def test_a_peak_missed_by_the_sweep_is_fed_back():
    # Pairs of modes that cancel have the loudest residues, and a lag hides the needle's flanks.
    decoys = np.kron(np.diag(np.geomspace(1, 30, 15)), [[-1e-3, 1], [-1, -1e-3]])
    A = scipy.linalg.block_diag(decoys, decoys, [[-1e-6, 4.321], [-4.321, -1e-6]], -1)
    B = np.r_[np.ones(60), 0, 1e-5, 1]
    C = np.r_[np.ones(30), -np.ones(30), 1, 0, 1]
    k = bl.Variable()
    norm = bl.hinf_norm(bl.StateSpace(A, B, C, k))
    criterion, x = criterion_at(norm, k, 0.0)
    missed, exact = criterion.value(x), criterion.confirm(x)
    assert missed < 0.5 * exact
    assert criterion.value(x) == pytest.approx(exact, rel=1e-6)


def test_closed_forms():
    assert bl.hinf_norm(bl.StateSpace(1.0, 1.0, 1.0)).value == np.inf
    assert bl.h2_norm(bl.StateSpace(-1.0, 1.0, 1.0, 0.5)).value == np.inf
    assert bl.hinf_norm(bl.StateSpace(-1.0, 1.0, 1.0), band=(3, 9)).value == pytest.approx(10**-0.5)
    assert bl.stability_radius(np.diag([-1.0, -4.0]), [[0], [1]], [[0, 2]]).value == pytest.approx(
        2
    )
    assert bl.stability_radius(bl.StateSpace(0.25, 1, 1, dt=1)).value == pytest.approx(0.75)
    assert bl.pole_region([[-3.0, 4.0], [-4.0, -3.0]], damping=0.6).value == pytest.approx(
        0, abs=1e-12
    )


def test_an_ill_posed_loop_is_named():
    plant = bl.Plant(-1, 1, 1, 1, 1, D22=0.5)
    with pytest.raises(bl.ModelError, match="ill-posed"):
        plant.close(2.0)
    result = bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(bl.Variable(bounds=(2, 2)))))).solve()
    assert not result.feasible and "ill-posed" in result.message
