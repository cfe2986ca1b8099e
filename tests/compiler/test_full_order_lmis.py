"""Full-order controllers and filters with one P, against the textbook LMIs in cvxpy."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

import bmilang as bl

eye, zeros = np.eye, np.zeros
NW = NZ = 3


def he(X):
    return X + X.T


def symmetric(m, n, name="W"):
    return m.Variable((n, n), symmetric=True, name=name)


def plant(seed, n=3, dt=0, is_filter=False):
    """A, B1, B2, C1, C2, D11, D12 and D21, with one control and two measurements."""
    rng = np.random.default_rng(seed)
    A, B1, B2, C1, C2 = (rng.normal(size=s) for s in [(n, n), (n, NW), (n, 1), (NZ, n), (2, n)])
    poles = np.linalg.eigvals(A)
    A = A * (1.1 - 0.3 * is_filter) / abs(poles).max() if dt else A
    A = A if dt else A / 2 + (0.2 - is_filter - poles.real.max() / 2) * eye(n)
    return [A, B1 / 2, B2 * (not is_filter), C1 / 2, C2, zeros((NZ, NW)), eye(NZ, 1), eye(2, NW)]


class Textbook(NamedTuple):
    """P, P A, P B, C and D after the congruence, and P A for each further vertex."""

    P: object
    PA: object
    PB: object
    C: object
    D: object
    others: list


def textbook(p, has_feedthrough, vertices=()):
    A, B1, B2, C1, C2, D11, D12, D21 = p
    n = len(A)
    X, Y = symmetric(cp, n), symmetric(cp, n)
    AH, BH, CH = cp.Variable((n, n)), cp.Variable((n, 2)), cp.Variable((1, n))
    DH = cp.Variable((1, 2)) if has_feedthrough else zeros((1, 2))
    D = D11 + D12 @ DH @ D21
    if vertices:
        PA = [cp.bmat([[Y @ M + BH @ C2, AH], [X @ M + BH @ C2, AH]]) for M in (A, *vertices)]
        PB = cp.vstack([Y @ B1 + BH @ D21, X @ B1 + BH @ D21])
        C = cp.hstack([C1 + D12 @ DH @ C2, D12 @ CH])
        return Textbook(cp.bmat([[Y, X], [X, X]]), PA[0], PB, C, D, PA[1:])
    PA = cp.bmat([[A @ X + B2 @ CH, A + B2 @ DH @ C2], [AH, Y @ A + BH @ C2]])
    PB = cp.vstack([B1 + B2 @ DH @ D21, Y @ B1 + BH @ D21])
    C = cp.hstack([C1 @ X + D12 @ CH, C1 + D12 @ DH @ C2])
    return Textbook(cp.bmat([[X, eye(n)], [eye(n), Y]]), PA, PB, C, D, [])


def least(cost, constraints):
    cones = [he(c.expr) >> 0 if isinstance(c, cp.constraints.PSD) else c for c in constraints]
    return cp.Problem(cp.Minimize(cost), cones).solve(solver="CLARABEL")


def controller(style, n, has_feedthrough):
    if style == "stacked":
        free = np.ones((n + 1, n + 2), bool)
        free[n:, n:] = has_feedthrough
        K = bl.Variable(free.shape, name="K", pattern=None if has_feedthrough else free)
        return K[:n, :n], K[:n, n:], K[n:, :n], K[n:, n:]
    shapes = {"AK": (n, n), "BK": (n, 2), "CK": (1, n), "DK": (1, 2)}
    *K, DK = (bl.Variable(shape, name=name) for name, shape in shapes.items())
    return *K, DK if has_feedthrough else zeros((1, 2))


def loops(p, K, style, decades=0, vertices=(), dt=0):
    """A for each vertex, then B, C and D; with the states in other units and another order."""
    rng, n = np.random.default_rng(1), len(p[0])
    t = 10 ** rng.uniform(-decades, decades, n)
    (AK, BK, CK, DK), (_, B1, B2, C1, C2, D11, D12, D21) = K, p
    B1, B2, C1, C2 = t[:, None] * B1, t[:, None] * B2, C1 / t, C2 / t
    dynamics = [t[:, None] * A / t for A in (p[0], *vertices)]
    if style == "closed":
        plants = [bl.Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=dt) for A in dynamics]
        closed = [one.close(bl.StateSpace(*K, dt=dt)) for one in plants]
        return [loop.A for loop in closed], *tuple(closed[0])[1:]
    T = eye(n + AK.shape[0])[rng.permutation(n + AK.shape[0])]
    As = [T @ bl.bmat([[A + B2 @ DK @ C2, B2 @ CK], [BK @ C2, AK]]) @ T.T for A in dynamics]
    B, C = bl.vstack([B1 + B2 @ DK @ D21, BK @ D21]), bl.hstack([C1 + D12 @ DK @ C2, D12 @ CK])
    return As, T @ B, C @ T.T, D11 + D12 @ DK @ D21


def bounded_real(m, PA, PB, C, D, level):
    rows = [[he(PA), PB, C.T], [PB.T, -level * eye(NW), D.T], [C, D, -level * eye(NZ)]]
    return m.bmat(rows) << 0


def dissipative(m, PA, PB):
    return m.bmat([[he(PA), PB], [PB.T, -eye(NW)]]) << 0


def covered(m, P, C, W):
    return m.bmat([[P, C.T], [C, W]]) >> 0


def sector(m, PA):
    return m.kron(np.array([[0.8, 0.6], [-0.6, 0.8]]), PA)


def disc(m, P, PA, radius=6):
    return m.bmat([[-radius * P, PA], [PA.T, -radius * P]]) << 0


# Each returns the textbook's cost and constraints, and then those in P, A, B, C and D.


def pole_region(T, P, As, B, C, D):
    def specification(m, P, PA, PB, C, D):
        level = m.Variable(name="level")
        poles = [he(sector(m, PA)) << 0, disc(m, P, PA), he(PA) + 0.2 * P << 0]
        return level, [bounded_real(m, PA, PB, C, D, level), *poles]

    return specification(cp, *T[:5]), specification(bl, P, P @ As[0], P @ B, C, D)


def generalised_h2(T, P, As, B, C, D):
    """With the squares multiplied out, and the decay rate as a shift of A."""
    mu, level, A = cp.Variable(), bl.Variable(name="level"), As[0]
    known = [dissipative(cp, T.PA, T.PB), covered(cp, T.P, T.C, mu * eye(NZ))]
    known += [he(T.PA) + T.P << 0]
    model = [he(P @ A) + P @ B @ B.T @ P << 0, covered(bl, P, C, level * eye(NZ))]
    return (mu, known), (level, [*model, he((A + 0.5 * eye(P.shape[0])).T @ P) << 0])


def h2_by_trace(T, P, As, B, C, D):
    W = symmetric(cp, NW)
    known = [dissipative(cp, PA, T.C.T) for PA in (T.PA, *T.others)]
    known += [covered(cp, T.P, T.PB.T, W), disc(cp, T.P, T.PA)]
    model = [-C.T @ C - A.T @ P - P @ A >> 0 for A in As] + [disc(bl, P, P @ As[0])]
    return (cp.trace(W), known), (bl.trace(B.T @ P @ B), model)


def h2_by_covariance(T, P, As, B, C, D):
    """Here P is the inverse of the textbook's."""
    W = symmetric(cp, NZ)
    known = [dissipative(cp, PA, T.PB) for PA in (T.PA, *T.others)]
    known += [covered(cp, T.P, T.C, W), disc(cp, T.P, T.PA)]
    model = [he(A @ P) + B @ B.T << 0 for A in As] + [disc(bl, P, As[0] @ P)]
    return (cp.trace(W), known), (bl.trace(C.T @ C @ P), model)


def peak_to_peak(T, P, As, B, C, D, rate=0.4, known_rate=0.4):
    def specification(m, rate, P, PAs, PB, C, D):
        mu, level, gap = m.Variable(name="mu"), m.Variable(name="level"), zeros((P.shape[0], NW))
        reach = [m.bmat([[he(PA) + rate * P, PB], [PB.T, -mu * eye(NW)]]) << 0 for PA in PAs]
        rows = [[rate * P, gap, C.T], [gap.T, (level - mu) * eye(NW), D.T], [C, D, level * eye(NZ)]]
        return level, [*reach, m.bmat(rows) >> 0]

    known = specification(cp, known_rate, T.P, [T.PA, *T.others], *T[2:5])
    return known, specification(bl, rate, P, [P @ A for A in As], P @ B, C, D)


def passivity(T, P, As, B, C, D):
    """The least feedthrough that makes the loop passive."""

    def specification(m, P, PA, PB, C, D):
        level = m.Variable(name="level")
        F = m.bmat([[he(PA), PB - C.T], [PB.T - C, -he(D) - level * eye(NW)]])
        return level, [F << 0, disc(m, P, PA)]

    return specification(cp, *T[:5]), specification(bl, P, P @ As[0], P @ B, C, D)


def divided_by_level(T, P, As, B, C, D):
    mu, level, PB = cp.Variable(), bl.Variable(name="level", nonneg=True), P @ B
    known = [bounded_real(cp, PA, *T[2:5], mu) for PA in (T.PA, *T.others)]
    square = bl.hstack([C, D]).T @ bl.hstack([C, D]) / level
    model = [bl.bmat([[he(P @ A), PB], [PB.T, -level * eye(NW)]]) + square << 0 for A in As]
    return (mu, [*known, disc(cp, T.P, T.PA)]), (level, [*model, disc(bl, P, P @ As[0])])


def sampled(T, P, As, B, C, D):
    """The squared H∞ norm, with the poles in a smaller disc."""
    mu, level, n = cp.Variable(), bl.Variable(name="level"), P.shape[0]
    known, model = [disc(cp, T.P, T.PA, 0.9)], [As[0].T @ P @ As[0] << 0.81 * P]
    for PA, A in zip((T.PA, *T.others), As, strict=True):
        G = cp.bmat([[PA, T.PB], [T.C, T.D]])
        inner, outer = (
            cp.bmat([[T.P, zeros((n, NW))], [zeros((NW, n)), x * eye(NW)]]) for x in (mu, 1)
        )
        known.append(cp.bmat([[inner, G.T], [G, outer]]) >> 0)
        corner = B.T @ P @ B + D.T @ D - level * eye(NW)
        model.append(
            bl.bmat([[A.T @ P @ A - P + C.T @ C, A.T @ P @ B + C.T @ D], ["*", corner]]) << 0
        )
    return (mu, known), (level, model)


WITH_FEEDTHROUGH = (pole_region, peak_to_peak, passivity, divided_by_level, sampled)


def stated(kind, style, decades=0, is_filter=False, seed=0, n=3):
    """The problem, and a function for its optimum."""
    dt, has_feedthrough = int(kind is sampled), kind in WITH_FEEDTHROUGH
    p, P = plant(seed, n, dt, is_filter), symmetric(bl, 2 * n, "P")
    vertices = [p[0] + 0.1 * eye(n, k=1)] * is_filter
    T = textbook(p, has_feedthrough, vertices)
    closed = loops(p, controller(style, n, has_feedthrough), style, decades, vertices, dt)
    (known_cost, known), (cost, model) = kind(T, P, *closed)
    problem = bl.Problem(bl.Minimize(cost), [*model, P >> 0])
    return problem, lambda: least(known_cost, [*known, T.P >> 0])


def with_slack(decades, is_filter, is_dual=False, seed=0, n=3):
    """Sampled H∞ and a disc, each with a P of its own, tied by a slack matrix G."""

    def specification(m, G, GAs, GB, C, D):
        level, gap, model = m.Variable(name="level"), zeros((2 * n, NW)), []
        for k, GA in enumerate(GAs):
            P, Q = symmetric(m, 2 * n, f"P{k}"), symmetric(m, 2 * n, f"Q{k}")
            inner = m.bmat([[P, gap], [gap.T, level * eye(NW)]])
            outer = m.bmat([[he(G) - P, gap], [gap.T, level * eye(NZ)]])
            M = m.bmat([[GA, GB], [C, D]])
            model += [m.bmat([[inner, M.T], [M, outer]]) >> 0, P >> 0]
            model += [m.bmat([[0.81 * Q, GA.T], [GA, he(G) - Q]]) >> 0]
        return level, model

    p = A, B1, B2, C1, C2, _, D12, D21 = plant(seed, n, 1, is_filter)
    vertices = [A + 0.1 * eye(n, k=1)] * is_filter
    X, Y, Z, AH = (cp.Variable((n, n)) for _ in range(4))
    BH, CH, G = cp.Variable((n, 2)), cp.Variable((1, n)), bl.Variable((2 * n, 2 * n), name="G")
    if is_filter:
        GAs = [cp.bmat([[Y @ M + BH @ C2, AH], [X @ M + BH @ C2, AH]]) for M in (A, *vertices)]
        GB, C = cp.vstack([Y @ B1 + BH @ D21, X @ B1 + BH @ D21]), cp.hstack([C1, D12 @ CH])
        known = specification(cp, cp.bmat([[Y, Z], [X, Z]]), GAs, GB, C, p[5])
    else:
        GA = cp.bmat([[A @ X + B2 @ CH, A], [AH, Y @ A + BH @ C2]])
        GB, C = cp.vstack([B1, Y @ B1 + BH @ D21]), cp.hstack([C1 @ X + D12 @ CH, C1])
        known = specification(cp, cp.bmat([[X, eye(n)], [Z, Y]]), [GA], GB, C, p[5])
    As, B, C, D = loops(p, controller("plain", n, False), "plain", decades, vertices)
    if is_dual:
        cost, model = specification(bl, G, [(A @ G).T for A in As], (C @ G).T, B.T, D.T)
    else:
        cost, model = specification(bl, G, [G @ A for A in As], G @ B, C, D)
    return bl.Problem(bl.Minimize(cost), model), lambda: least(*known)


def delayed_filter(decades, n=3):
    """A state with an unknown delay, and a second matrix Q in the Krasovskii functional."""

    def specification(m, P, PA, PAd, PB, C, D):
        level, Q, gap = m.Variable(name="level"), symmetric(m, 2 * n, "Q"), zeros((2 * n, NW))
        rows = [[he(PA) + Q, PAd, PB, C.T], [PAd.T, -Q, gap, gap]]
        rows += [[PB.T, gap.T, -level * eye(NW), D.T], [C, gap.T, D, -level * eye(NZ)]]
        return level, [m.bmat(rows) << 0, P >> 0, Q >> 0]

    p, P, Ad = plant(0, n, 0, True), symmetric(bl, 2 * n, "P"), 0.2 * eye(n, k=1) + 0.1 * eye(n)
    T = textbook(p, False, [p[0] + Ad])
    known = specification(cp, T.P, T.PA, T.others[0] - T.PA, T.PB, T.C, p[5])
    K = controller("plain", n, False)
    (A,), B, C, D = loops(p, K, "plain", decades)
    Ad = loops(
        [Ad, *p[1:]], [0 * M for M in (eye(n), eye(n, 2), eye(1, n), K[3])], "plain", decades
    )
    cost, model = specification(bl, P, P @ A, P @ Ad[0][0], P @ B, C, D)
    return bl.Problem(bl.Minimize(cost), model), lambda: least(*known)


def assert_optimal(problem, optimum):
    result = problem.solve(workers=1, time_limit=20)
    assert "has full order" in result.message
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum(), rel=3e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("kind", "style", "decades", "is_filter"),
    [
        (pole_region, "stacked", 2, False),
        (generalised_h2, "plain", 4, False),
        (h2_by_trace, "closed", 4, False),
        (h2_by_covariance, "stacked", 0, False),
        (h2_by_covariance, "plain", 2, True),
        (peak_to_peak, "closed", 2, True),
        (passivity, "plain", 0, False),
        (divided_by_level, "closed", 2, False),
        (sampled, "plain", 2, False),
    ],
)
def test_specifications_reach_the_optimum_of_the_textbook(kind, style, decades, is_filter):
    assert_optimal(*stated(kind, style, decades, is_filter))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("is_filter", "is_dual"), [(False, True), (True, False), (True, True)])
def test_a_slack_matrix_may_stand_for_P(is_filter, is_dual):
    assert_optimal(*with_slack(3, is_filter, is_dual, n=2))


def test_a_second_matrix_of_the_states_is_carried_along():
    assert_optimal(*delayed_filter(3))


class Loop:
    """H∞ with the poles in a disc."""

    def __init__(self, p=None, order=3, decades=0, vertices=()):
        self.p, self.K = p or plant(0), controller("plain", order, True)
        self.As, *self.channel = loops(self.p, self.K, "plain", decades, vertices)
        self.P, self.level = symmetric(bl, 3 + order, "P"), bl.Variable(name="level")

    def constraints(self, P):
        B, C, D = self.channel
        lemmas = [bounded_real(bl, P @ A, P @ B, C, D, self.level) for A in self.As]
        return [*lemmas, disc(bl, P, P @ self.As[0]), P >> 0]

    def problem(self, *more):
        return bl.Problem(bl.Minimize(self.level), [*self.constraints(self.P), *more])

    def optimum(self):
        T, level = textbook(self.p, True), cp.Variable()
        return least(level, [bounded_real(cp, *T[1:5], level), disc(cp, T.P, T.PA)])

    def reason(self, *more):
        return " ".join(self.problem(*more).structure().notes)


def test_feedthrough_to_the_measurement_changes_nothing():
    loop = Loop()
    closed = bl.Plant(*loop.p, [[0.3], [-1]]).close(bl.StateSpace(*loop.K))
    loop.As, loop.channel = [closed.A], tuple(closed)[1:]
    loop.K[0].value = -eye(3)
    assert_optimal(loop.problem(), loop.optimum)


def test_a_modal_plant_is_told_from_its_controller():
    p = plant(0)
    loop = Loop([np.diag([1.0, -1, -2]), 0 * p[1], p[2], 0 * p[3], *p[4:]])
    assert "has full order" in loop.reason()


def test_a_floor_on_P_is_met_in_the_units_of_the_controller():
    loop = Loop(decades=3)
    (A,), P = loop.As, loop.P
    result = bl.Problem(None, [he(P @ A) + P << 0, disc(bl, P, P @ A), P >> eye(6)]).solve()
    poles = np.linalg.eigvals(result[A])
    assert result.feasible and poles.real.max() <= -0.5 and abs(poles).max() <= 6


def test_only_a_definite_P_is_refuted():
    loop = Loop()
    limit = loop.level <= 0.9 * loop.optimum()
    lax = loop.problem(limit).solve()
    assert (lax.status, lax.assumptions) == ("no_feasible_point", ("P is definite.",))
    assert loop.problem(limit, bl.strict(loop.P >> 0)).solve().status == "infeasible"


def test_a_rate_that_multiplies_P_is_searched_for():
    p, P, rate = plant(0), symmetric(bl, 6, "P"), bl.Variable(name="rate", nonneg=True)
    T, closed = textbook(p, True), loops(p, controller("plain", 3, True), "plain")
    cost, model = peak_to_peak(T, P, *closed, rate)[1]
    result = bl.Problem(bl.Minimize(cost), [*model, P >> 0]).solve(workers=1)
    optima = [least(*peak_to_peak(T, P, *closed, rate, k * result[rate])[0]) for k in (0.9, 1, 1.1)]
    assert result.value == pytest.approx(optima[1], rel=1e-3) and np.argmin(optima) == 1


def test_one_lemma_is_still_eliminated():
    loop = Loop()
    lemma, _, cone = loop.constraints(loop.P)
    structure = bl.Problem(bl.Minimize(loop.level), [lemma, cone]).structure()
    assert structure.eliminated == ("P",) and "full order" not in " ".join(structure.notes)


@pytest.mark.parametrize("which", [0, 2, 4])
@pytest.mark.parametrize("corner", [0, -1])
def test_no_unit_hides_a_difference_between_vertices(which, corner):
    loop = Loop(decades=9)
    other = [M.copy() for M in loop.p]
    other[which][corner, ~corner] *= 1 + 1e-7
    loop.As += loops(other, loop.K, "plain", 9)[0]
    assert "do not share one plant" in loop.reason()


def test_the_nearest_reason_is_given():
    loop, Q = Loop(), symmetric(bl, 6, "Q")
    assert "has order 2, and the plant 3" in Loop(order=2).reason()
    assert "both P and Q" in loop.reason(*loop.constraints(Q))
    assert "AK is in a constraint" in loop.reason(loop.K[0] <= 1)
    assert "coordinates of the controller" in loop.reason(bl.trace(loop.P) <= 100)
    assert "P is in a constraint" in loop.reason(loop.P * eye(6) << loop.level * eye(6))
    assert "has full order" in loop.reason(loop.K[3] <= 1)
