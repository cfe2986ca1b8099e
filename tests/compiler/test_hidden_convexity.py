"""Changes of variables, searches over scalars and fitted starts, against independent answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl

N = 3


def vertices(seed, dt=0):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(N, N)) * (0.6 if dt else 1), rng.normal(size=(N, 2))
    return [A + 0.05 * rng.normal(size=(N, N)) for _ in range(2)], B


def lemma(m, XA, XB, C, X, gamma, dt):
    """The bounded real lemma with D = 0, from the products that it is linear in."""
    nz, nw = C.shape[0], XB.shape[1]
    Iw, Iz, D = gamma * np.eye(nw), gamma * np.eye(nz), np.zeros((nz, nw))
    if not dt:
        return m.bmat([[XA + XA.T, XB, C.T], [XB.T, -Iw, D.T], [C, D, -Iz]])
    w, z = np.zeros((N, nw)), np.zeros((N, nz))
    return m.bmat([[-X, w, C.T, XA.T], [w.T, -Iw, D.T, XB.T], [C, D, -Iz, z.T], [XA, XB, z, -X]])


def least_gamma(As, B, dt):
    """State feedback with w on every state and z = (x, u), in the variables Q and Y = K Q."""
    Q, Y, gamma = cp.Variable((N, N), PSD=True), cp.Variable((2, N)), cp.Variable()
    CQ = cp.vstack([Q, Y])
    lemmas = [lemma(cp, (A @ Q + B @ Y).T, CQ.T, np.eye(N), Q, gamma, dt) for A in As]
    return cp.Problem(cp.Minimize(gamma), [(F + F.T) / 2 << 0 for F in lemmas]).solve("CLARABEL")


def design(As, B, K, dual=False, dt=0, units=1.0):
    P, gamma, T = bl.Variable((N, N), symmetric=True), bl.Variable(), np.diag(units * np.ones(N))
    inverse, lemmas = np.linalg.inv(T), []
    for A in As:
        a, b, c = T @ A @ inverse + T @ B @ K, T, bl.vstack([inverse, K])
        a, b, c = (a.T, c.T, b.T) if dual else (a, b, c)
        lemmas.append(lemma(bl, P @ a, P @ b, c, P, gamma, dt) << 0)
    return gamma, [*lemmas, P >> 0]


@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([0, 1]), st.sampled_from([0, 2]))
def test_state_feedback_over_a_polytope_is_convex(seed, dual, dt, decades):
    As, B = vertices(seed, dt)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, N)
    gamma, constraints = design(As, B, bl.Variable((2, N)), dual, dt, units)
    result = bl.Problem(bl.Minimize(gamma), constraints).solve()
    best = least_gamma(As, B, dt)
    assert result.method == "convex" and result.value == pytest.approx(best, rel=2e-3)
    assert result.bound <= best * (1 + 1e-5)
    assert result.status != "optimal" or result.value <= best * (1 + 2e-4)


@pytest.mark.parametrize("twist", ["bounded", "patterned", "constrained"])
def test_a_gain_that_is_not_free_is_not_absorbed(twist):
    As, B = vertices(1)
    options = {"bounded": {"bounds": (-3, 3)}, "patterned": {"pattern": [[1, 1, 0], [0, 1, 1]]}}
    K = bl.Variable((2, N), **options.get(twist, {}))
    gamma, constraints = design(As, B, K)
    constraints += [K[0, 0] == 0] * (twist == "constrained")
    result = bl.Problem(bl.Minimize(gamma), constraints).solve(starts=1)
    assert result.feasible and result.status != "optimal" and result.bound is None
    assert result.value >= least_gamma(As, B, 0) * (1 - 1e-5)


def test_vertices_with_opposite_inputs_are_proved_infeasible():
    K, P, B = bl.Variable((1, 2)), bl.Variable((2, 2), symmetric=True), np.array([[0], [1]])
    A = np.array([[0, 1], [1, 0]])
    decrease = [bl.strict(bl.he(P @ (A + sign * B @ K)) << 0) for sign in (1, -1)]
    assert bl.Problem(None, [*decrease, P >> np.eye(2)]).solve().status == "infeasible"


def test_a_riccati_inequality_reaches_the_riccati_solution():
    (A, _), B = vertices(2)
    K, P = bl.Variable((2, N)), bl.Variable((N, N), symmetric=True)
    decrease = bl.he(P @ (A + B @ K)) + np.eye(N) + K.T @ K << 0
    result = bl.Problem(bl.Minimize(bl.trace(P)), [decrease, P >> 0]).solve()
    X = scipy.linalg.solve_continuous_are(A, B, np.eye(N), np.eye(2))
    assert (result.status, result.value) == ("optimal", pytest.approx(X.trace(), rel=1e-5))
    assert result[K] == pytest.approx(-B.T @ X, abs=1e-2)


def test_a_common_decay_rate_is_found_by_bisection():
    # Triangular matrices share a Lyapunov function for any rate below their slowest pole.
    As = [np.array([[-1, 0.1], [0, -3]]), np.array([[-2, 0.2], [0, -2]])]
    P, rate = bl.Variable((2, 2), symmetric=True), bl.Variable()
    decrease = [bl.he(P @ A) + 2 * rate * P << 0 for A in As]
    result = bl.Problem(bl.Maximize(rate), [*decrease, P >> np.eye(2)]).solve()
    assert result.method == "convex" and result.value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("dual", "dt"), [(False, 0), (True, 0), (False, 1)])
def test_output_feedback_with_a_shared_matrix_starts_feasible(dual, dt):
    As, B = vertices(3, dt)
    units, F = np.array([1e-2, 1, 1e2]), bl.Variable((2, N), bounds=(-1e3, 1e3))
    gamma, constraints = design(As, B, F @ np.diag(1 / units), dual, dt, units)
    result = bl.Problem(bl.Minimize(gamma), constraints).solve(starts=1)
    assert result.method == "interior" and result.history[0].violation == 0
    # Its bounds are too wide to matter, but they rule out the change of variables.
    assert result.value == pytest.approx(least_gamma(As, B, dt), rel=1e-2)


@pytest.mark.filterwarnings("ignore:The gain is")
def test_a_decay_rate_does_not_depend_on_the_units_of_its_floor():
    rng = np.random.default_rng(21)
    As, B = rng.normal(size=(4, 4)) + 0.1 * rng.normal(size=(3, 4, 4)), rng.normal(size=(4, 1))
    rates = []
    for T in (np.eye(4), np.diag([1, 1e2, 1e-2, 10])):
        K, P, rate = bl.Variable((1, 4)), bl.Variable((4, 4), symmetric=True), bl.Variable()
        closed = [T @ A @ np.linalg.inv(T) + T @ B @ K for A in As]
        decrease = [bl.he(P @ A) + 2 * rate * P << 0 for A in closed]
        result = bl.Problem(bl.Maximize(rate), [*decrease, P >> np.eye(4)]).solve()
        assert all(np.linalg.eigvals(result[A]).real.max() <= -0.999 * result.value for A in closed)
        assert result.feasible, result.message
        rates.append(result.value)
    assert rates[0] == pytest.approx(rates[1], abs=1e-4)
