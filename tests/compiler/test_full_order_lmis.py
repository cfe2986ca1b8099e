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
    """Here P is the inverse of the textbook's, and has a margin."""
    W = symmetric(cp, NZ)
    known = [dissipative(cp, PA, T.PB) for PA in (T.PA, *T.others)]
    known += [covered(cp, T.P, T.C, W), disc(cp, T.P, T.PA)]
    model = [he(A @ P) + B @ B.T << 0 for A in As] + [disc(bl, P, As[0] @ P)]
    return (cp.trace(W), known), (bl.trace(C.T @ C @ P), model)


def peak_to_peak(T, P, As, B, C, D, rate=0.4):
    def specification(m, P, PAs, PB, C, D):
        mu, level, gap = m.Variable(name="mu"), m.Variable(name="level"), zeros((P.shape[0], NW))
        reach = [m.bmat([[he(PA) + rate * P, PB], [PB.T, -mu * eye(NW)]]) << 0 for PA in PAs]
        rows = [[rate * P, gap, C.T], [gap.T, (level - mu) * eye(NW), D.T], [C, D, level * eye(NZ)]]
        return level, [*reach, m.bmat(rows) >> 0]

    known = specification(cp, T.P, [T.PA, *T.others], *T[2:5])
    return known, specification(bl, P, [P @ A for A in As], P @ B, C, D)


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
