"""Twelve kinds of BMI in the manner of literature.py: six convex after a trick, and six not.

A model wrote them and their independent answers, and did not run bmilang on them.
"""

import functools
import operator
from itertools import product

import cvxpy as cp
import families as fm
import numpy as np
import scipy.linalg as sl
from families import Case, dynamics, eye, least, lemma, zeros
from literature import C_, CS, S, V, block, he, most, noise, sampled, sdp, size, units
from scipy.optimize import minimize

import bmilang as bl

inv = np.linalg.inv


def need(condition):
    if not condition:
        raise ArithmeticError


def abscissa(A):
    return np.linalg.eigvals(A).real.max()


def lowest(f, starts):
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 600}
    return min(
        (minimize(f, x, method="Nelder-Mead", options=options) for x in starts), key=lambda r: r.fun
    )


# Convex after a trick


def robust_mpc(rng):
    """One step of robust MPC for a polytope.

    With peak bounds on the inputs (Kothare, Balakrishnan, Morari).
    """
    n = size(rng, 3, 8)
    (a, b, c, _), A0, B0, x = (
        units(rng, n, True),
        sampled(rng, n, 1.05),
        rng.normal(size=(n, 2)),
        rng.normal(size=(n, 1)),
    )
    plants = [(A0 + noise(rng, n, 0.1), B0 + 0.1 * rng.normal(size=(n, 2))) for _ in range(2)]
    Q, Y, level = CS(n), C_((2, n)), C_()
    convex = [block(cp, [[eye(1), x.T], [Q]]) >> 0]
    convex += [
        block(cp, [[Q, (A @ Q + B @ Y).T, Q, Y.T], [Q], [level * eye(n)], [level * eye(2)]]) >> 0
        for A, B in plants
    ]
    need(sdp(level, convex) < 1e3)
    peak = 0.6 * np.diag(Y.value @ inv(Q.value) @ Y.value.T).max() ** 0.5
    truth = sdp(
        level, convex + [block(cp, [[peak**2 * eye(1), Y[j : j + 1]], [Q]]) >> 0 for j in range(2)]
    )
    need(truth < 1e3)
    P, F, gamma, Id = S(n, "P"), V((2, n), name="F"), V(name="gamma"), c(eye(n))
    model = [
        (a(A) + b(B) @ F).T @ P @ (a(A) + b(B) @ F) - P + Id.T @ Id + F.T @ F << 0
        for A, B in plants
    ]
    model += [P >> 0, bl.quad_form(b(x).ravel(), P) <= gamma]
    model += [gamma * (F[j : j + 1].T @ F[j : j + 1]) << peak**2 * P for j in range(2)]
    return Case(f"{n} states", least(gamma, model), truth)


def saturation(rng):
    """The largest ball in an invariant ellipsoid of x' = A x + B sat(F x).

    By an auxiliary gain H (Hu, Lin, Chen).
    """
    n = size(rng, 3, 7)
    (a, b, c, _), A, B = units(rng, n), dynamics(rng, n, 0.8), rng.normal(size=(n, 2))
    F, Ds = (
        -B.T @ sl.solve_continuous_are(A, B, eye(n), eye(2)),
        [np.diag(d) for d in product([0.0, 1.0], repeat=2)],
    )
    Q, G, t = CS(n), C_((2, n)), C_()
    convex = [he(A @ Q + B @ (D @ F @ Q + (eye(2) - D) @ G)) << 0 for D in Ds]
    square = -sdp(
        -t,
        [
            *convex,
            Q >> t * eye(n),
            *(block(cp, [[eye(1), G[j : j + 1]], [Q]]) >> 0 for j in range(2)),
        ],
    )
    need(1e-2 < square < 1e2 and np.linalg.cond(Q.value) < 1e4)
    P, H, alpha, Id = S(n, "P"), V((2, n), name="H"), V(name="alpha", nonneg=True), c(eye(n))
    model = [bl.strict(he(P @ (a(A) + b(B) @ (D @ c(F) + (eye(2) - D) @ H))) << 0) for D in Ds]
    model += [bl.bmat([[1, H[j : j + 1]], ["*", P]]) >> 0 for j in range(2)]
    model += [bl.strict(P >> 0), alpha**2 * P << Id.T @ Id]
    return Case(f"{n} states", most(alpha, model), square**-0.5)


def slack_h2(rng):
    """Discrete robust H2 state feedback.

    With a slack G and a P for each vertex (de Oliveira, Geromel, Bernussou).
    """
    n = size(rng, 3, 8)
    p, (a, b, c, _), A0 = fm.regular_plant(rng, n, 2, 0), units(rng, n, True), sampled(rng, n, 1.1)
    plants, Id = (
        [(A0 + noise(rng, n, 0.12), p.B + 0.1 * rng.normal(size=(n, 2))) for _ in range(3)],
        c(eye(n)),
    )

    def vertex(
        m, P, G, W, AG, CG, B1, unit
    ):  # `unit` is the model's identity, in these coordinates
        state = block(m, [[P, AG, B1], [he(G) - P], [eye(2)]]) >> 1e-6 * sl.block_diag(
            unit, unit, eye(2)
        )
        return [state, block(m, [[W, CG], [he(G) - P]]) >> 1e-6 * sl.block_diag(eye(4), unit)]

    X, Z, L, U = [CS(n) for _ in plants], C_((n, n)), C_((2, n)), CS(4)
    parts = [
        vertex(cp, Xi, Z, U, A @ Z + B @ L, p.C1 @ Z + p.D12 @ L, p.B1, Id @ Id)
        for Xi, (A, B) in zip(X, plants, strict=False)
    ]
    truth = sdp(cp.trace(U), functools.reduce(operator.iadd, parts, []))
    need(truth < 1e3)
    P, G, K, W, _T = (
        [S(n, f"P{i}") for i in range(3)],
        V((n, n), name="G"),
        V((2, n), name="K"),
        S(4, "W"),
        inv(Id),
    )
    CG = (c(p.C1) + p.D12 @ K) @ G
    model = functools.reduce(
        operator.iadd,
        (
            vertex(bl, Pi, G, W, (a(A) + b(B) @ K) @ G, CG, b(p.B1), eye(n))
            for Pi, (A, B) in zip(P, plants, strict=False)
        ),
        [],
    )
    return Case(f"{n} states", least(bl.trace(W), model), truth)


def regional_observer(rng):
    """An H2 observer with its poles in an LMI region.

    By Kronecker products (the regions of Chilali and Gahinet).
    """
    n = size(rng, 3, 7)
    p, (a, b, c, s), (sin, cos) = (
        fm.regular_plant(rng, n, 0, 2),
        units(rng, n),
        (np.sin(0.9), np.cos(0.9)),
    )
    half, disc = (0.6 * eye(1), eye(1)), (-5 * eye(2), eye(2, k=1))
    regions = [half, disc, (zeros((2, 2)), np.array([[sin, cos], [-cos, sin]]))]
    X, Y, W = CS(n), C_((n, 2)), CS(4)
    XA = X @ p.A - Y @ p.C
    convex = [he(XA) + p.C1.T @ p.C1 << 0, block(cp, [[W, (X @ p.B1 - Y @ p.D21).T], [X]]) >> 0]
    cost = sdp(cp.trace(W), convex + [cp.kron(R, X) + he(cp.kron(M, XA)) << 0 for R, M in regions])
    need(cost < 1e3 and np.linalg.cond(X.value) < 1e4)
    P, L = S(n, "P"), V((n, 2), name="L")
    A, B = a(p.A) - L @ c(p.C), b(p.B1) - L @ p.D21
    model = [bl.strict(P >> 0), he(P @ A) + c(p.C1).T @ c(p.C1) << 0]
    model += [
        bl.strict(bl.kron(s * R, P) + bl.kron(M, P @ A) + bl.kron(M.T, A.T @ P) << 0)
        for R, M in regions
    ]
    return Case(f"{n} states", least(bl.trace(B.T @ P @ B), model), s * cost)


def multiplicative_noise(rng):
    """LQ control under state- and input-dependent noise.

    After Wonham, with the stationary covariance as an equality.
    """
    n = size(rng, 3, 9)
    (a, b, c, s), A, B = units(rng, n), dynamics(rng, n, 0.2), rng.normal(size=(n, 2))
    channels, P = [(noise(rng, n, 0.3), 0.1 * rng.normal(size=(n, 2))) for _ in range(2)], CS(n)

    def riccati(P):
        Q = he(P @ A) + eye(n) + sum(F.T @ P @ F for F, _ in channels)
        return (
            Q,
            P @ B + sum(F.T @ P @ G for F, G in channels),
            eye(2) + sum(G.T @ P @ G for _, G in channels),
        )

    Q, N, R = riccati(P)
    truth = -sdp(-cp.trace(P), [block(cp, [[Q, N], [R]]) >> 0])
    need(0 < truth < 500)
    Q, N, R = riccati(P.value)
    gain = -np.linalg.solve(R, N.T)
    need(abs(Q + N @ gain).max() < 1e-4 and np.linalg.eigvalsh(P.value)[0] > 0)
    X, K, Id = S(n, "X"), V((2, n), name="K"), c(eye(n))
    loops = [(a(F) + b(G) @ K) / s**0.5 for F, G in channels]
    flow = he((a(A) + b(B) @ K) @ X) + sum(F @ X @ F.T for F in loops) + s * inv(Id @ Id)

    return Case(
        f"{n} states", least(bl.trace((Id.T @ Id + K.T @ K) @ X), [flow == 0, X >> 0]), truth
    )


def epidemic(rng):
    """The cheapest vaccines and antidotes that stop an SIS epidemic.

    After Preciado et al.; a geometric program.
    """
    n = size(rng, 6, 12)
    a, _, _c, s = units(rng, n)
    A = (
        rng.uniform(0.3, 1.5, (n, n))
        * ((rng.random((n, n)) < 2 / n) | (np.roll(eye(n), 1, 0) > 0))
        * (1 - eye(n))
    )
    high, rate = 0.8 / abscissa(A), 0.05
    x, y, v = (C_(n, pos=True) for _ in range(3))  # β, 1 - δ and the Perron vector
    convex = [x >= high / 5, x <= high, y >= 0.5, y <= 0.9, v[0] == 1]
    convex += [
        sum(A[i, j] * x[i] * v[j] for j in np.flatnonzero(A[i])) + (y[i] + rate) * v[i] <= v[i]
        for i in range(n)
    ]
    program = cp.Problem(cp.Minimize(sum(high / 4 / x[i] + 9 / 8 / y[i] for i in range(n))), convex)
    program.solve(gp=True, solver="CLARABEL")
    need(program.status == "optimal")
    beta, delta = (
        V(n, name="beta", bounds=(s * high / 5, s * high)),
        V(n, name="delta", bounds=(0.1 * s, 0.5 * s)),
    )
    u = V(n, name="u")
    cost = bl.sum((s * high / beta - 1) / 4) + bl.sum(
        (s / (s - delta) - 10 / 9) * 9 / 8
    )  # each from 0 to 1
    model = [(bl.diag(beta) @ (a(A) / s) - bl.diag(delta)) @ u <= -rate * s * u, u >= 1]
    return Case(f"{n} nodes", least(cost, model), float(program.value - 1.5 * n))


# Not convex


def decentralised_lq(rng):
    """Three local output gains of least LQ cost.

    With the Lyapunov equation as an equality (Levine and Athans).
    """
    n = size(rng, 5, 10)
    (a, b, c, s), B, C, planted = (
        units(rng, n),
        rng.normal(size=(n, 3)),
        rng.normal(size=(3, n)),
        0.5 * rng.normal(size=3),
    )
    A = dynamics(rng, n, -0.3) + B * planted @ C
    need(abscissa(A) > 0.05)

    def gramian(k):
        return sl.solve_continuous_lyapunov((A - B * k @ C).T, -eye(n) - C.T * k**2 @ C)

    def cost(k):
        return np.trace(gramian(k)) if abscissa(A - B * k @ C) < -1e-6 else 1e9

    trials = np.vstack([planted, *(r * rng.normal(size=(700, 3)) for r in (0.3, 1, 3))])
    best = lowest(cost, [planted, *sorted(trials, key=cost)[:5]])
    P, F, Id = S(n, "P"), V((3, 3), diag=True, name="F"), c(eye(n))
    model = [
        he(P @ (a(A) - b(B) @ F @ c(C))) + Id.T @ Id + c(C).T @ F.T @ F @ c(C) == 0,
        bl.strict(P >> 0),
    ]
    return Case(f"{n} states", least(bl.trace(P @ inv(Id @ Id)), model), best.fun / s, exact=False)


def model_reduction(rng):
    """H∞ model reduction by one state.

    By the dual lemma; the least error is the last Hankel singular value (Glover).
    """
    n = size(rng, 3, 6)
    (a, b, c, _s), A, B, C, r = (
        units(rng, n),
        dynamics(rng, n, -0.3),
        rng.normal(size=(n, 2)),
        rng.normal(size=(2, n)),
        n - 1,
    )
    R = np.linalg.cholesky(sl.solve_continuous_lyapunov(A, -B @ B.T))
    _U, squares, _ = np.linalg.svd(R.T @ sl.solve_continuous_lyapunov(A.T, -C.T @ C) @ R)
    hankel = squares**0.5
    need(hankel[-1] > 0.01 * hankel[0] and hankel[-2] > 1.2 * hankel[-1])
    X, gamma, sigma = S(n + r, "X"), V(name="gamma"), hankel[-1]
    Ar, Br, Cr, Dr = (
        V((r, r), name="Ar"),
        V((r, 2), name="Br"),
        V((2, r), name="Cr"),
        V((2, 2), name="Dr"),
    )
    Ae, Be, Ce = bl.block_diag(a(A), Ar), bl.vstack([b(B), Br]), bl.hstack([c(C), -Cr])
    model = [bl.strict(lemma(bl, Ae @ X, X @ Ce.T, Be.T, -Dr.T, gamma)), bl.strict(X >> 0)]

    return Case(f"{n} + {r} states", least(gamma, model), sigma)


def momentum_design(rng):
    """The fastest two-step method under the weighted off-by-one IQC (Lessard, Recht, Packard).

    The best rate, 1 - 1/√κ, is that of the triple momentum method (Van Scoy, Freeman, Lynch).
    """
    kappa, (_a, b, _c, m) = (
        10 ** rng.uniform(0.6, 1.6),
        units(rng, 3),
    )  # the time scale is the curvature m here
    L, truth, T = kappa * m, 1 - kappa**-0.5, b(eye(3)) / m

    def inequality(P, lam, rho2, alpha, beta, eta, h, T=T, m=m, L=L):
        x, old, zeta, u = sl.block_diag(inv(T), 1)[:, None]
        y = (1 + eta) * x - eta * old
        rows = [(1 + beta) * x - beta * old - alpha * u, x, u - L * y]
        step, state = sum(T[:, i : i + 1] @ row for i, row in enumerate(rows)), eye(3, 4)
        return (
            step.T @ P @ step
            - rho2 * (state.T @ P @ state)
            + lam * he((h * zeta + L * y - u).T @ (u - m * y))
        )

    P, lam, rho, h = (
        S(3, "P"),
        V(name="lambda", nonneg=True),
        V(name="rho", bounds=(0, 1)),
        V(name="h", nonneg=True),
    )
    alpha, beta, eta = V(name="alpha", nonneg=True), V(name="beta"), V(name="eta")
    model = [inequality(P, lam, rho**2, alpha, beta, eta, h) << 0, P >> eye(3), h <= rho**2]

    return Case(f"3 states, κ = {kappa:.1f}", least(rho, model), truth)


def simultaneous_pi(rng):
    """One PI controller with the best decay rate for three plants, each with its own P.

    The truth scans both gains.
    """
    n = size(rng, 3, 6)
    (a, b, c, s), A0, B, C = (
        units(rng, n),
        dynamics(rng, n, -0.5),
        rng.normal(size=(n, 1)),
        rng.normal(size=(1, n)),
    )
    C = C / (-C @ inv(A0) @ B)
    plants = [(A0 + noise(rng, n, 0.15), g * B) for g in (0.7, 1, 1.4)]
    need(abs(C).max() < 5 and all(abscissa(A) < 0 and -C @ inv(A) @ B > 0.2 for A, B in plants))

    def closed(m, A, B, C, kp, ki):
        return m([[A - kp * (B @ C), ki * B], [-C, zeros((1, 1))]])

    def worst(k):
        return max(abscissa(closed(np.block, A, B, C, *np.clip(k, [-2, 0], 5))) for A, B in plants)

    grid = np.array(list(product(np.linspace(-2, 5, 141), np.geomspace(0.01, 5, 60))))
    A00, Op, Oi = (
        np.array([closed(np.block, A, B, C, *k) for A, B in plants])
        for k in [(0, 0), (1, 0), (0, 1)]
    )
    values = np.linalg.eigvals(A00 + np.tensordot(grid, [Op - A00, Oi - A00], 1)).real.max((1, 2))
    best = lowest(worst, grid[np.argsort(values)[:4]])
    need(best.fun < -0.03)
    kp, ki, alpha = V(name="kp", bounds=(-2, 5)), V(name="ki", bounds=(0, 5 * s)), V(name="alpha")
    P, model = [S(n + 1, f"P{i}") for i in range(3)], []
    for Pi, (A, B) in zip(P, plants, strict=False):
        Acl = closed(bl.bmat, a(A), b(B), c(C), kp, ki)
        model += [Acl.T @ Pi + Pi @ Acl + 2 * alpha * Pi << 0, Pi >> 1e-6 * eye(n + 1)]

    return Case(f"3 x {n + 1} states", most(alpha, model), -1 / (s * best.fun), exact=False)


def polyhedral_set(rng):
    """The most contractive set |G x| ≤ 1 for two modes.

    By G A = H G and ‖H‖∞ ≤ λ (Molchanov and Pyatnitskii). G U = I keeps the set bounded. The
    planted λ is the first mode's spectral radius, so none is less.
    """
    n = size(rng, 3, 5)
    (a, _, _c, _), truth, planted = (
        units(rng, n, True),
        rng.uniform(0.6, 0.95),
        rng.normal(size=(n, n)),
    )
    Hs = [
        truth * rng.dirichlet(0.5 * np.ones(n), n),
        0.95 * truth * rng.dirichlet(0.5 * np.ones(n), n) * rng.choice([-1, 1], (n, n)),
    ]
    need(np.linalg.cond(planted) < 15)
    G, U, H, lam = (
        V((n, n), name="G"),
        V((n, n), name="U"),
        [V((n, n), name=f"H{i}") for i in range(2)],
        V(name="lambda"),
    )
    model = [eye(n) == G @ U]
    for Hi, M in zip(H, Hs, strict=False):
        model += [G @ a(inv(planted) @ M @ planted) == Hi @ G, bl.abs(Hi) @ np.ones(n) <= lam]
    return Case(f"{n} states", least(lam, model), truth)


def consensus_memory(rng):
    """Edge weights and one memory tap for the fastest averaging, x⁺ = (1 + β) W x - β x⁻.

    With μ the optimum of Xiao and Boyd's SDP, the best rate is μ / (1 + √(1 - μ²)), by Jury's
    test on each mode.
    """
    nodes = size(rng, 5, 7)
    edges = {(int(rng.integers(i)), i) for i in range(1, nodes)} | {
        tuple(sorted(rng.choice(nodes, 2, replace=False))) for _ in range(2)
    }
    n = nodes - 1
    E = (
        sl.null_space(np.ones((1, nodes))).T
        @ np.array([eye(nodes)[i] - eye(nodes)[j] for i, j in sorted(edges)]).T
    )
    (_, b, c, _), v, t = units(rng, 2 * n, True), C_(len(edges)), C_()
    mixing = eye(n) - E @ cp.diag(v) @ E.T
    mu = sdp(t, [mixing << t * eye(n), mixing >> -t * eye(n)])
    need(0.3 < mu < 0.99)
    truth = mu / (1 + (1 - mu**2) ** 0.5)
    P, w, beta, rho = S(2 * n, "P"), V(len(edges), name="w"), V(name="beta"), V(name="rho")

    def step(m, W, beta):
        return (
            b(eye(2 * n))
            @ m([[(1 + beta) * W, -beta * eye(n)], [eye(n), zeros((n, n))]])
            @ c(eye(2 * n))
        )

    A = step(bl.bmat, eye(n) - E @ bl.diag(w) @ E.T, beta)
    model = [bl.bmat([[rho * P, A.T @ P], [P @ A, rho * P]]) >> 0, P >> eye(2 * n)]

    return Case(f"{2 * n} states", least(rho, model), truth)


KINDS = {
    kind.__name__: kind
    for kind in (
        robust_mpc,
        saturation,
        slack_h2,
        regional_observer,
        multiplicative_noise,
        epidemic,
        decentralised_lq,
        model_reduction,
        momentum_design,
        simultaneous_pi,
        polyhedral_set,
        consensus_memory,
    )
}
