"""Designs as their papers state them, against the textbook's LMI in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import bmilang as bl

N, EYE = 3, np.eye
RNG = np.random.default_rng(0)
A, AD, B, B1, C1 = (RNG.normal(size=s) for s in [(N, N), (N, N), (N, 2), (N, 2), (2, N)])
A, AD, C1, D12 = 0.6 * A, 0.1 * AD, np.vstack([C1, np.zeros((2, N))]), EYE(4, 2, -2)
# The models are stated for the states T x.
T = np.diag([0.1, 1, 30])
TI = np.linalg.inv(T)


def he(X):
    return X + X.T


def symmetric(m, n=N, name=None):
    return m.Variable((n, n), symmetric=True, name=name)


def negative(m, rows):
    """The matrix with these upper rows, each from its diagonal on, is at most zero."""
    sizes = [row[0].shape[0] for row in rows]

    def entry(i, j):
        if i > j:
            return entry(j, i).T
        is_given = j - i < len(rows[i]) and rows[i][j - i] is not None
        return rows[i][j - i] if is_given else np.zeros((sizes[i], sizes[j]))

    return m.bmat([[entry(i, j) for j in range(len(rows))] for i in range(len(rows))]) << 0


def loop(K, plant=A):
    return T @ (plant @ TI + B @ K), C1 @ TI + D12 @ K


def gain(name="K", **options):
    return bl.Variable((2, N), name=name, **options)


def ports(gamma):
    return [[-gamma * EYE(2)], [-gamma * EYE(4)]]


def free_weights(level, gamma):
    """Jensen's and a stacked free-weighting matrix, beside a slack G that multiplies the plant."""
    x, late, rate, w = np.vsplit(EYE(3 * N + 2), [N, 2 * N, 3 * N])

    def model(m, dynamics, C, bound):
        P, Q, R, M = symmetric(m), symmetric(m), symmetric(m), m.Variable((3 * N + 2, N))
        F = he(x.T @ P @ rate + (x + rate / 2).T @ dynamics + M @ (x - late)) - bound * (w.T @ w)
        F += x.T @ Q @ x - late.T @ Q @ late + 0.1 * rate.T @ R @ rate
        return [negative(m, [[F, (C @ x).T, M], [-bound * EYE(4)], [-R]]), P >> 0, Q >> 0]

    X, Y = cp.Variable((N, N)), cp.Variable((2, N))
    G, (F, C) = bl.Variable((N, N)), loop(gain())
    textbook = (A @ X + B @ Y) @ x + AD @ X @ late - X @ rate + B1 @ w
    stated = G.T @ (F @ x + T @ AD @ TI @ late - rate + T @ B1 @ w)
    return model(cp, textbook, C1 @ X + D12 @ Y, level), model(bl, stated, C, gamma)


def lipschitz(level, gamma):
    """A Lipschitz term, whose multiplier is inverted too."""
    X, Y, mu = symmetric(cp), cp.Variable((2, N)), cp.Variable()
    first = [he(A @ X + B @ Y) + mu * EYE(N), B1, (C1 @ X + D12 @ Y).T, X / 10]
    textbook = [negative(cp, [first, *ports(level), [-mu * EYE(N)]]), X >> 0]
    P, eps, (F, C) = symmetric(bl), bl.Variable(), loop(gain())
    first = [he(P @ F) + eps / 100 * TI @ TI, P @ T @ B1, C.T, P @ T]
    return textbook, [negative(bl, [first, *ports(gamma), [-eps * EYE(N)]]), P >> 0]


def saturation(level, gamma):
    """A sector condition with a diagonal multiplier, and a compensator E beside the gain."""
    X, Y, U, Z = symmetric(cp), cp.Variable((2, N)), cp.diag(cp.Variable(2)), cp.Variable((1, 2))
    first = [he((A - 2 * EYE(N)) @ X + B @ Y), Y.T - B @ U + EYE(N, 1) @ Z, B1]
    textbook = [negative(cp, [[*first, (C1 @ X + D12 @ Y).T], [-2 * U], *ports(level)]), X >> 0]
    P, W, E, K = symmetric(bl), bl.Variable((2, 2), diag=True), bl.Variable((1, 2)), gain()
    F, C = loop(K, A - 2 * EYE(N))
    first = [he(P @ F), K.T @ W + P @ T @ (EYE(N, 1) @ E - B), P @ T @ B1, C.T]
    return textbook, [negative(bl, [first, [-2 * W], *ports(gamma)]), P >> 0]


def jumps(level, gamma):
    """Markov jumps, with the mean of the next P as a diagonal block."""
    plants, chances = [A, A.T], np.array([[0.7, 0.3], [0.4, 0.6]])
    X, P = ([symmetric(m) for _ in plants] for m in (cp, bl))
    textbook, stated = [], [one >> 0 for one in P]
    for i, plant in enumerate(plants):
        Y, roots = cp.Variable((2, N)), np.sqrt(chances[i])
        first = [
            -X[i],
            None,
            (C1 @ X[i] + D12 @ Y).T,
            *(r * (plant @ X[i] + B @ Y).T for r in roots),
        ]
        second = [-level * EYE(2), None, *(r * B1.T for r in roots)]
        textbook.append(negative(cp, [first, second, [-level * EYE(4)], [-X[0]], [-X[1]]]))
        M, (F, C) = chances[i, 1] * P[1] + chances[i, 0] * P[0], loop(gain(), plant)
        stated.append(negative(bl, [[-M, M @ F, M @ T @ B1], [-P[i], None, C.T], *ports(gamma)]))
    return textbook, stated


def roesser(level, gamma):
    """A block-diagonal P of two variables, with one gain for both."""
    Y, (F, C) = cp.Variable((2, N)), loop(gain())
    X = cp.bmat([[symmetric(cp, 2), np.zeros((2, 1))], [np.zeros((1, 2)), symmetric(cp, 1)]])
    rows = [[-X, A @ X + B @ Y, B1], [-X, None, (C1 @ X + D12 @ Y).T], *ports(level)]
    P = bl.block_diag(symmetric(bl, 2), symmetric(bl, 1))
    stated = [[-P, P @ F, P @ T @ B1], [-P, None, C.T], *ports(gamma)]
    return [negative(cp, rows)], [negative(bl, stated)]


def descriptor(level, gamma):
    """The last state is algebraic, and the Lyapunov matrix is written P E + S Q."""
    X1, Y = symmetric(cp, 2), cp.Variable((2, N))
    X = cp.vstack([cp.hstack([X1, np.zeros((2, 1))]), cp.Variable((1, N))])
    first = [he(A @ X + B @ Y), B1, (C1 @ X + D12 @ Y).T]
    P, (F, C) = symmetric(bl), loop(gain())
    G = P @ np.diag([1, 1, 0]) + EYE(N, 1, -2) @ bl.Variable((1, N))
    stated = [negative(bl, [[he(G.T @ F), G.T @ T @ B1, C.T], *ports(gamma)]), P >> 0]
    return [negative(cp, [first, *ports(level)]), X1 >> 0], stated


def positive(level, gamma):
    """A diagonal P, and a loop that must keep its signs."""
    plant, off = abs(A) - 2 * EYE(N), 1 - EYE(N)
    X, Y = cp.diag(cp.Variable(N, nonneg=True)), cp.Variable((2, N))
    first = [he(plant @ X + B @ Y), B1, (C1 @ X + D12 @ Y).T]
    textbook = [negative(cp, [first, *ports(level)]), cp.multiply(off, plant @ X + B @ Y) >= 0]
    P, (F, C) = bl.Variable((N, N), diag=True), loop(gain(), plant)
    stated = [negative(bl, [[he(P @ F), P @ T @ B1, C.T], *ports(gamma)]), off * F >= 0, P >> 0]
    return textbook, stated


@pytest.mark.parametrize(
    "kind", [free_weights, lipschitz, saturation, jumps, roesser, descriptor, positive]
)
def test_a_design_reaches_the_optimum_of_its_lmi_with_its_rows_in_any_order(kind):
    level, gamma = cp.Variable(), bl.Variable()
    textbook, stated = kind(level, gamma)
    best = cp.Problem(cp.Minimize(level), textbook).solve("CLARABEL")
    F = max((c.expression for c in stated), key=lambda X: X.size)
    order = np.random.default_rng(1).permutation(F.shape[0])
    stated = [-F[np.ix_(order, order)] >> 0 if c.expression is F else c for c in stated]
    result = bl.Problem(bl.Minimize(gamma), stated).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=5e-4))
    assert result.bound <= best * (1 + 1e-5)


def test_what_is_inverted_is_assumed_to_be_regular():
    gamma = bl.Variable()
    result = bl.Problem(bl.Minimize(gamma), lipschitz(cp.Variable(), gamma)[1]).solve()
    assert [sentence.split()[-1] for sentence in result.assumptions] == ["definite.", "positive."]


def test_a_weighted_trace_of_a_covariance_is_the_riccati_cost():
    X, K, R = symmetric(bl), gain(), np.diag([1.0, 3])
    cost, decrease = bl.trace((EYE(N) + K.T @ R @ K) @ X), he((A + B @ K) @ X) + EYE(N) << 0
    result = bl.Problem(bl.Minimize(cost), [decrease, X >> 0]).solve()
    best = scipy.linalg.solve_continuous_are(A, B, EYE(N), R).trace()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize("size", ["log_det of P", "log_det of its inverse", "lambda_max"])
def test_the_largest_ellipsoid_with_a_bounded_control_is_found(size):
    X, Y = symmetric(cp), cp.Variable((2, N))
    textbook = [he(A @ X + B @ Y) + X << 0, negative(cp, [[-EYE(2), Y], [-X]]), X << 9 * EYE(N)]
    measure = cp.lambda_min(X) if size == "lambda_max" else cp.log_det(X)
    best = cp.Problem(cp.Maximize(measure), textbook).solve("CLARABEL")
    P, K = symmetric(bl), gain()
    stated = [he(P @ (A + B @ K)) + P << 0, K.T @ K << P, 9 * P >> EYE(N)]
    cost, best = (bl.lambda_max(P), 1 / best) if size == "lambda_max" else (bl.log_det(P), -best)
    if size == "log_det of its inverse":
        stated = [he((A + B @ K) @ P) + P << 0, K @ P @ K.T << EYE(2), P << 9 * EYE(N)]
        cost = -cost
    result = bl.Problem(bl.Minimize(cost), stated).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-4))
    assert result.bound <= best + 1e-5 * abs(best)


@pytest.mark.parametrize("twist", ["none", "signless", "other work"])
def test_a_state_is_removed_only_from_a_compliance_with_semidefinite_stiffness(twist):
    a, u, R = (
        bl.Variable(2, nonneg=twist != "signless"),
        bl.Variable(2),
        np.array([[1, -1], [0, 1]]),
    )
    constraints = [R @ (a * (R.T @ u)) == [0, 1], a[0] + 4 * a[1] <= 1]
    problem = bl.Problem(bl.Minimize(u[int(twist != "other work")]), constraints)
    if twist == "none":
        result = problem.solve()
        assert (result.status, result.value) == ("optimal", pytest.approx((1 + 2) ** 2, rel=1e-5))
    else:
        assert any(note.startswith("No state is removed") for note in problem.structure().notes)


@pytest.mark.parametrize(
    ("K", "reason"),
    [
        (gain(bounds=(-3, 3)), "K has bounds, which are not convex in its product with P⁻¹"),
        (gain(pattern=[[1, 1, 0], [0, 1, 1]]), "K has a pattern, which is lost"),
        (bl.Variable((2, 2), name="K") @ C1[:2], "a constant 2×3 matrix stands between K and P⁻¹"),
        (gain() * np.arange(1, 7).reshape(2, N), "uses the entries of K one by one"),
    ],
)
def test_the_structure_names_what_blocks_a_change_of_variables(K, reason):
    P = symmetric(bl, name="P")
    decrease = [he(P @ (plant + B @ K)) + EYE(N) << 0 for plant in (A, A + AD)]
    notes = " ".join(bl.Problem(None, [*decrease, P >> 0]).structure().notes)
    assert "inverting P" in notes and reason in notes


def test_a_message_does_not_tell_what_did_not_apply():
    P, K = symmetric(bl, name="P"), gain(bounds=(-30, 30))
    decrease = [he(P @ (plant + B @ K)) + EYE(N) << 0 for plant in (A, A + AD)]
    message = bl.Problem(None, [*decrease, P >> 0]).solve(starts=1).message
    assert "change of variables" not in message and "not eliminated" not in message
