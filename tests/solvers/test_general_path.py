"""BMIs that nothing is allowed to recognise, against Riccati equations, cvxpy and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl
from bmilang.compiler import linearisation
from bmilang.compiler.loosening.homotopy import Homotopy
from bmilang.compiler.operators.sampled_terms import TermSampler
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.program import compile_program
from bmilang.compiler.rewrites.presolve.units import units_of_data
from bmilang.compiler.space import Space
from bmilang.driver.routes import inequalities, route
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.smooth import forms

GENERAL = {"eliminate": False, "starts": 1, "workers": 1}
eye = np.eye


def plant(seed, n=4, decades=0):
    """An unstable (A, B), and the same with states in the units T and time in the unit 1 / s."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2))
    A += (0.4 - np.linalg.eigvals(A).real.max()) * eye(n)
    T, s = np.diag(10 ** rng.uniform(-decades, decades, n)), 10 ** rng.uniform(-decades, decades)
    return A, B, s * T @ A @ np.linalg.inv(T), s * T @ B, T, s


def matrices(n):
    return bl.Variable((n, n), symmetric=True, name="P"), bl.Variable((2, n), name="K")


def least(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver="CLARABEL")


def delayed(seed, decades=0):
    """Krasovskii's functional for a delayed state, and its optimum by the LMI in P⁻¹."""
    A0, B0, A, B, T, s = plant(seed, decades=decades)
    Ad0, inverse = 0.1 * np.random.default_rng(seed).normal(size=(4, 4)), np.linalg.inv(T)

    def lemma(m, R, PA, PAd, PB, C, gamma):
        z = np.zeros
        return m.bmat(
            [
                [PA + PA.T + R, PAd, PB, C.T],
                [PAd.T, -R, z((4, 4)), z((4, 6))],
                [PB.T, z((4, 4)), -gamma * eye(4), z((4, 6))],
                [C, z((6, 4)), z((6, 4)), -gamma * eye(6)],
            ]
        )

    X, R, Y = cp.Variable((4, 4), PSD=True), cp.Variable((4, 4), PSD=True), cp.Variable((2, 4))
    level = cp.Variable()
    parts = A0 @ X + B0 @ Y, Ad0 @ X, eye(4), cp.vstack([X, Y])
    truth = least(level, [lemma(cp, R, *parts, level) << 0])
    (P, K), S, gamma = matrices(4), bl.Variable((4, 4), symmetric=True), bl.Variable()
    parts = P @ (A + B @ K), P @ (s * T @ Ad0 @ inverse), P @ (s * T), bl.vstack([inverse, K])
    problem = bl.Problem(bl.Minimize(gamma), [lemma(bl, S, *parts, gamma) << 0, P >> 0])
    return problem, truth, K, Y.value @ np.linalg.inv(X.value) @ inverse


@pytest.mark.parametrize("decades", [0, 4])
def test_a_delay_design_needs_no_start(decades):
    problem, truth, *_ = delayed(1, decades)
    assert problem.solve(max_iterations=200, **GENERAL).value == pytest.approx(truth, rel=5e-3)


@pytest.mark.parametrize("eliminate", [True, False])
def test_a_gain_that_an_lmi_certifies_is_never_lost(monkeypatch, eliminate):
    problem, truth, K, gain = delayed(2)
    K.value, search = gain, inequalities.multistart

    def only_with_the_gain_fixed(starts, method, *more):
        if method == "convex" and all(v.name != "K" and v.symmetric for v in matrices_of(starts)):
            return search(starts, method, *more)
        return Iterate(np.ones(starts.program.space.size), 0.0, 1.0)

    def matrices_of(starts):
        return [v for v in starts.program.space.variables if v.size > 1]

    monkeypatch.setattr(inequalities, "multistart", only_with_the_gain_fixed)
    result = problem.solve(eliminate=eliminate, workers=1)
    assert result.status == "feasible" and result.value == pytest.approx(truth, rel=1e-2)


def regulator(decades, spelling):
    A0, B0, A, B, T, s = plant(3, decades=decades)
    (P, K), Q = matrices(4), np.linalg.inv(T @ T)
    flow, more = bl.he(P @ (A + B @ K)) + Q + K.T @ K, []
    if spelling == "named":
        Z, R = bl.Variable((4, 4), name="Z"), bl.Variable((4, 4), symmetric=True, name="R")
        more, flow = [P @ (A + B @ K) == Z, -bl.he(Z) - K.T @ K == R], Q - R
    condition = {"equation": flow == 0, "negated": -flow == 0}.get(spelling, flow << 0)
    problem = bl.Problem(bl.Minimize(s * bl.trace(T @ P @ T)), [condition, P >> 0, *more])
    return problem, np.trace(scipy.linalg.solve_continuous_are(A0, B0, eye(4), eye(2)))


@pytest.mark.parametrize("spelling", ["inequality", "equation", "negated", "named"])
@pytest.mark.parametrize("decades", [0, 3])
def test_the_regulator_in_any_spelling(decades, spelling):
    problem, truth = regulator(decades, spelling)
    result = problem.solve(**GENERAL)
    assert result.status == "locally_optimal" and result.value == pytest.approx(truth, rel=1e-5)


def test_factored_steps_do_not_depend_on_units(monkeypatch):
    monkeypatch.setattr(forms, "_FEW_VARIABLES", 0)
    monkeypatch.setattr(forms, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(linearisation, "_SMALL_BLOCK", 0)
    monkeypatch.setattr(inequalities, "_with_matrices", lambda model, plain, budget: plain)
    problem, truth = regulator(3, "inequality")
    assert problem.solve(max_iterations=100, **GENERAL).value == pytest.approx(truth, rel=1e-4)


def test_a_named_product_is_seen_through():
    problem, truth = regulator(0, "named")
    result = problem.solve()
    assert result.status == "optimal" and result.value == pytest.approx(truth, rel=1e-5)
    assert "Equalities are solved for Z, R." in result.message


def test_a_solved_equality_keeps_its_multiplier():
    x, y, z = (bl.Variable() for _ in range(3))
    tie = x * y == z
    result = bl.Problem(bl.Minimize((x - 2) ** 2 + (y - 2) ** 2 + 3 * z), [tie, x == y]).solve()
    assert result.value == pytest.approx(4.8) and tie.dual_value == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("units", [(1.0, 1.0), (2e11, 1e4)])
def test_a_truss_in_its_displacements(units):
    modulus, load = units
    angles = np.array([0.3, 1.0, 1.9, 2.6])
    R, f = np.array([np.cos(angles), np.sin(angles)]), load * np.array([1.0, 0.2])
    truth = scipy.optimize.linprog(np.ones(8), A_eq=np.hstack([R, -R]), b_eq=f).fun ** 2 / modulus
    a, u = bl.Variable(4, nonneg=True), bl.Variable(2)
    constraints = [R @ (modulus * a * (R.T @ u)) == f, bl.sum(a) <= 1]
    result = bl.Problem(bl.Minimize(f @ u), constraints).solve(**GENERAL)
    assert result.value == pytest.approx(truth, rel=1e-4)


def test_gram_matrices_are_solved_for():
    """x' = -x + x³ is attracted from |x| < 1: -V' - s (β - V) is a sum of squares, with V = x²."""
    G = bl.Variable((2, 2), symmetric=True, name="G")
    s, beta = bl.Variable(nonneg=True), bl.Variable()
    matching = [2 - s * beta == G[0, 0], G[0, 1] == 0, s - 2 == G[1, 1]]
    result = bl.Problem(bl.Maximize(beta), [G >> 0, *matching]).solve(**GENERAL)
    assert result.value == pytest.approx(1, rel=1e-5) and "solved for G" in result.message


def test_a_zero_on_the_diagonal_forces_its_row():
    A, B, *_ = plant(4)
    B1 = np.ones((4, 1))
    C = B1.T @ scipy.linalg.solve_continuous_are(A, B, eye(4), eye(2))
    Q, Y, W = cp.Variable((4, 4), PSD=True), cp.Variable((2, 4)), cp.Variable((2, 2), PSD=True)
    convex = [A @ Q + B @ Y + (A @ Q + B @ Y).T << 0, Q @ C.T == B1, Q >> 0.01 * eye(4)]
    truth = least(cp.trace(W), [*convex, Q << 10 * eye(4), cp.bmat([[W, Y], [Y.T, Q]]) >> 0])
    (P, K), W = matrices(4), bl.Variable((2, 2), symmetric=True)
    passive = bl.bmat([[bl.he(P @ (A + B @ K)), P @ B1 - C.T], ["*", 0]]) << 0
    sizes = [bl.bmat([[W, K], ["*", P]]) >> 0, P << 100 * eye(4), P >> 0.1 * eye(4)]
    result = bl.Problem(bl.Minimize(bl.trace(W)), [passive, *sizes]).solve(**GENERAL)
    assert result.value == pytest.approx(truth, rel=1e-4)
    missed = {**result._point, P: result[P] * (1 + 1e-9)}
    assert not passive._check(missed).holds


def test_inequalities_that_only_hold_with_equality():
    problem, truth, K, _ = delayed(1)
    spare = bl.Variable()
    pinned = [spare <= K[0, 0], spare >= K[0, 0]]
    result = bl.Problem(problem.objective, [*problem.constraints, *pinned]).solve(
        max_iterations=250, **GENERAL
    )
    assert result.value == pytest.approx(truth, rel=1e-2)


def test_a_sign_that_faces_a_bound():
    A, K = np.array([[1.0, 0], [1, 1]]), bl.Variable((2, 2), nonneg=True)
    P, metzler = bl.Variable((2, 2), symmetric=True), (A - K) * (1 - eye(2)) >= 0
    flow = bl.he(P @ (A - K)) + eye(2) + K.T @ K
    result = bl.Problem(bl.Minimize(bl.trace(P)), [flow << 0, P >> 0, metzler]).solve(**GENERAL)

    def cost(k):
        gain = np.array([[k[0], 0], [k[1], k[2]]])
        return np.trace(
            scipy.linalg.solve_continuous_lyapunov((gain - A).T, eye(2) + gain.T @ gain)
        )

    truth = scipy.optimize.minimize(cost, [3, 0.5, 3], bounds=[(2, 4), (0, 1), (2, 4)]).fun
    assert result.status == "locally_optimal" and result.value == pytest.approx(truth, rel=1e-5)


def test_a_null_vector_that_all_points_share():
    n = 4
    E, J = eye(n) - np.roll(eye(n), 1, axis=0), eye(n) - 1 / n
    w, P, rate = bl.Variable(n, nonneg=True), matrices(n)[0], bl.Variable()
    decay = bl.he(J @ P @ J @ E @ bl.diag(w) @ E.T) >> 2 * rate * (J @ P @ J)
    result = bl.Problem(bl.Maximize(rate), [decay, P >> eye(n), bl.sum(w) == n]).solve(**GENERAL)
    assert result.value == pytest.approx(2 - 2 * np.cos(2 * np.pi / n), rel=1e-4)


@pytest.mark.parametrize("form", ["continuous", "dual", "discrete"])
def test_the_loosening_is_a_multiple_of_the_lyapunov_matrix(form):
    (A, B, *_), (P, K) = plant(5), matrices(4)
    loop = A + B @ K
    F = {"continuous": bl.he(P @ loop), "dual": bl.he(loop @ P), "discrete": loop.T @ P @ loop - P}
    program = compile_program(bl.Problem(None, [F[form] << 0, P >> 0])._model)
    start = program.space.pack({P: eye(4)})
    loosened = Homotopy(program).starting_at(start).blocks[0].operator
    assert np.linalg.eigvalsh(loosened.value(np.append(start, 1))).max() < 0
    x = np.random.default_rng(0).normal(size=len(start))
    shares = (loosened.value(np.append(x, 0)) - loosened.value(np.append(x, 1))).ravel()
    shares /= program.space.point(x)[P].ravel()
    assert shares == pytest.approx(np.full(16, shares[0])) and shares[0] > 0


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_units_follow_those_of_the_user(seed):
    def balanced(decades):
        *_, A, B, T, s = plant(seed, decades=decades)
        P, K = matrices(4)
        flow = bl.he(P @ (A + B @ K)) + np.linalg.inv(T @ T) + K.T @ K
        units = units_of_data(bl.Problem(None, [flow << 0, P >> 0])._model, {}).variables
        return np.append(s * T @ P._unpack(units[P]) @ T, K._unpack(units[K]) @ T)

    assert abs(np.log2(balanced(6) / balanced(0))).max() < 5


def test_sampled_terms_are_terms():
    X, y = bl.Variable((2, 2), symmetric=True), bl.Variable()
    F = bl.hstack([(np.array([[2, 0], [3, 5]]) @ X)[1:, :1] * y - 7, 11 * X[1:, 1:] / y])
    sampler = TermSampler(Tape(Space.of([X, y])), np.random.default_rng(0))
    entries, logs, powers = sampler.sample(F, 200, 1)
    found = {
        (e, round(np.exp(c)), *p) for e, c, p in zip(entries, logs, powers.toarray(), strict=True)
    }
    expected = {(0, 3, 1, 0, 0, 1), (0, 5, 0, 1, 0, 1), (0, 7, 0, 0, 0, 0), (1, 11, 0, 0, 1, -1)}
    assert found == expected


def test_a_shortcut_that_fails_gives_way(monkeypatch):
    problem, truth = regulator(0, "inequality")

    def nothing(model, given, options, budget):
        if model.degree > 1:
            return inequalities.solve_inequalities(model, given, options, budget)
        return route.Answer({v: -np.ones(v._dims) for v in model.variables}, "convex")

    monkeypatch.setattr(route, "solve_inequalities", nothing)
    monkeypatch.setattr(
        route, "solve_measures", lambda model, *_: route.Answer(model.completed({}))
    )
    result = problem.solve(workers=1)
    assert result.method == "interior" and result.value == pytest.approx(truth, rel=1e-5)


def test_one_matrix_is_not_eliminated_while_another_stays():
    (A, B, *_), P = plant(6), matrices(4)[0]
    X, C = bl.Variable((4, 4), symmetric=True, name="X"), np.triu(np.ones((4, 4)))[:3]
    L = bl.Variable((2, 3), name="L")
    shared = [bl.he(P @ (A + g * B @ L @ C)) << -eye(4) for g in (1, 2)]
    own = bl.he(X @ (A + 3 * B @ L @ C)) << -eye(4)
    notes = bl.Problem(None, [*shared, own, P >> 0, X >> 0]).structure().notes
    assert "X is not eliminated: another matrix must stay." in notes
