import time

import cvxpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl
from bmilang.compiler.program import compile_program
from bmilang.errors import TooLargeError
from bmilang.numerics import memory
from bmilang.solvers.iterate import Settings
from bmilang.solvers.methods.interior import interior
from bmilang.solvers.smooth.barrier import trust_step

seeds = st.integers(0, 2**32 - 1)


def solve(objective, constraints, starts=1, **options):
    problem = bl.Problem(objective, constraints)
    result = problem.solve("interior", starts=starts, workers=1, **options)
    assert not result.failures
    return result


def bounded_real(plant):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    P = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P")
    gamma = bl.Variable(name="gamma")
    A, B, C, D = plant.close(K)
    lemma = bl.bmat(
        [
            [A.T @ P + P @ A, P @ B, C.T],
            ["*", -gamma * bl.eye(plant.nw), D.T],
            ["*", "*", -gamma * bl.eye(plant.nz)],
        ]
    )
    return bl.Minimize(gamma), [lemma << 0, P >> 0]


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("weight", [1e-5, 1.0, 1e5])
def test_hyperbola_in_any_units(unit, weight):
    x, y = bl.Variable(bounds=(0, None)), bl.Variable(bounds=(0, None))
    product = weight * (unit * x) * y >= 4 * weight
    result = solve(bl.Minimize(unit * x + y), [product])
    assert result.status == "locally_optimal"
    assert result.value == pytest.approx(4, rel=1e-6)
    assert product.dual_value == pytest.approx(0.5 / weight, rel=1e-4)
    assert isinstance(product.dual_value, float)


@settings(max_examples=8)
@given(seeds)
def test_a_quadratic_on_the_sphere_gives_the_lowest_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    Q = rng.standard_normal((4, 4))
    Q += Q.T
    x = bl.Variable(4, value=rng.standard_normal(4))
    sphere = x @ x == 1
    result = solve(bl.Minimize(x @ Q @ x), [sphere])
    lowest = np.linalg.eigvalsh(Q)[0]
    assert result.status == "locally_optimal"
    assert result.value == pytest.approx(lowest, abs=1e-5)
    assert sphere.dual_value == pytest.approx(-lowest, abs=1e-4)


def test_redundant_equalities_from_a_singular_start():
    M = np.array([[2.0, 1.0], [-0.5, 3.0]])
    X = bl.Variable((2, 2))
    result = solve(bl.Maximize(bl.trace(M.T @ X)), [np.eye(2) == X.T @ X], starts=3)
    assert result.value == pytest.approx(np.linalg.norm(M, "nuc"), rel=1e-6)


def test_it_leaves_a_saddle():
    x = bl.Variable(2, bounds=(-1, 1))
    assert solve(bl.Minimize(x[0] * x[1]), []).value == pytest.approx(-1, abs=1e-6)


def test_rosenbrock_without_constraints():
    x = bl.Variable(2, value=[-1.2, 1])
    result = solve(bl.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), [])
    assert result.status == "locally_optimal"
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_rational_cost():
    x = bl.Variable(bounds=(0, None))
    assert solve(bl.Minimize(x + 9 / x), []).value == pytest.approx(6, rel=1e-6)


def test_constraints_without_an_interior():
    x = bl.Variable(2)
    result = solve(bl.Minimize(x[0] + x[1]), [x @ x <= 2, x @ x >= 2], starts=2)
    assert result.feasible


@pytest.mark.parametrize("curved", [False, True])
def test_unbounded(curved):
    x, y = bl.Variable(), bl.Variable()
    constraints = [x * y >= 1, x >= 0] if curved else [x <= y]
    assert solve(bl.Maximize(x), constraints).status == "unbounded"


def test_a_distant_optimum_is_not_unbounded():
    x = bl.Variable()
    assert solve(bl.Maximize(x), [x * x <= 1e16]).value == pytest.approx(1e8, rel=1e-6)


def test_no_feasible_point():
    x = bl.Variable(2)
    assert solve(None, [x @ x <= 1, x[0] * x[1] >= 1]).status == "no_feasible_point"


def test_a_strict_margin_is_kept():
    x = bl.Variable()
    result = solve(bl.Maximize(x), [bl.strict(x * x <= 4, margin=3)])
    assert result.value == pytest.approx(1, rel=1e-6)
    assert result.margin >= 3


@settings(max_examples=8)
@given(seeds)
def test_one_lyapunov_matrix_for_two_unstable_plants(seed):
    rng = np.random.default_rng(seed)
    B, C, hidden = (rng.standard_normal(shape) for shape in [(4, 2), (2, 4), (2, 2)])
    plants = [M - M.T - 0.3 * np.eye(4) - B @ hidden @ C for M in rng.standard_normal((2, 4, 4))]
    K, P = bl.Variable((2, 2), name="K"), bl.Variable((4, 4), symmetric=True, name="P")
    stable = [bl.strict(bl.he(P @ (A + B @ K @ C)) << 0) for A in plants]
    assert solve(None, [*stable, bl.strict(P >> 0)], starts=3).feasible
    assert np.linalg.eigvalsh(P.value)[0] > 0
    for A in plants:
        M = P.value @ (A + B @ K.value @ C)
        assert np.linalg.eigvalsh(M + M.T)[-1] < 0


def test_decay_rate_with_a_bounded_condition_number():
    # With P = I the best rate is the top eigenvalue of the symmetric part: -1, at k = -3.
    A, E = np.array([[-1.0, 3.0], [0.0, -1.0]]), np.array([[0.0, 0.0], [1.0, 0.0]])
    k, alpha, P = bl.Variable(), bl.Variable(), bl.Variable((2, 2), symmetric=True)
    decay = bl.he(P @ (A + k * E)) - 2 * alpha * P << 0
    result = solve(bl.Minimize(alpha), [decay, P >> 1e-3 * bl.eye(2), P << bl.eye(2)])
    assert result.value == pytest.approx(-1, abs=1e-5)


@settings(max_examples=6)
@given(seeds)
def test_multipliers_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    C, a = rng.standard_normal((3, 3)), rng.standard_normal(3)

    def model(library, X, squares):
        constraints = [X >> 0, library.trace(X) == 1, X[0] <= 0.3]
        return library.Minimize(library.trace(C @ X) + squares(X @ a)), constraints

    ours = model(bl, bl.Variable((3, 3), symmetric=True), lambda v: v @ v)
    theirs = model(cvxpy, cvxpy.Variable((3, 3), symmetric=True), cvxpy.sum_squares)
    value = cvxpy.Problem(*theirs).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert solve(*ours, tol=1e-8).value == pytest.approx(value, abs=1e-6)
    for mine, true in zip(ours[1], theirs[1], strict=True):
        assert mine.dual_value == pytest.approx(true.dual_value, abs=2e-3)


@pytest.mark.parametrize(("name", "best"), [("PSM", 0.9202), ("NN4", 1.359), ("AC17", 6.6124)])
def test_bounded_real_lemma(shared, name, best):
    plant = bl.load_plant(shared / "compleib" / f"{name}.mat")
    result = solve(*bounded_real(plant))
    assert bl.hinf_norm(plant.close(result.values["K"])).value <= result.value * (1 + 1e-7)
    assert result.value <= 1.001 * best


def test_limits_are_honoured_and_a_stall_still_has_multipliers():
    x = bl.Variable(2)
    disc = x @ x <= 1
    program = compile_program(bl.Problem(bl.Minimize(x[0]), [disc])._model)
    cut = list(interior(program, np.zeros(2), Settings(max_iterations=3)))
    assert len(cut) <= 5
    assert not cut[-1].has_converged
    assert cut[-1].stationarity > 1e-6
    assert cut[-1].duals[disc._key] > 0
    assert all(program.violation(iterate.x) <= 0 for iterate in cut)
    assert len(list(interior(program, np.zeros(2), Settings(deadline=time.time() - 1)))) == 1


def test_what_will_not_fit_is_refused(monkeypatch):
    P = bl.Variable((30, 30), symmetric=True)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(TooLargeError, match="descent"):
        solve(None, [P @ P << bl.eye(30)])


@given(seeds)
def test_no_point_of_the_trust_region_beats_its_step(seed):
    rng = np.random.default_rng(seed)
    gradient, curvature = rng.standard_normal((2, 3))
    gradient[rng.integers(3)] = 0.0
    step = trust_step(gradient, curvature, 1.0)
    rivals = rng.standard_normal((500, 3))
    rivals /= np.maximum(np.linalg.norm(rivals, axis=1, keepdims=True), 1.0)
    values = [u @ gradient + u**2 @ curvature / 2 for u in (step, rivals)]
    assert np.linalg.norm(step) <= 1.011
    assert values[0] <= values[1].min() + 1e-9
