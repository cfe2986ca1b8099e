"""Linear matrix inequalities, linear equalities and bounds."""

import numpy as np
import scipy.linalg

import bmilang as bl

from .checks import require_at_most, require_equal, require_negative
from .units import values
from .verdicts import FEASIBLE, INFEASIBLE, UNBOUNDED, Truth, require


def _symmetric(rng, count, size):
    """Matrices of small integers, so that sums and products of a few are exact."""
    M = rng.integers(-4, 5, (count, size, size)) * (rng.random((count, size, size)) < 0.7)
    return (M + M.transpose(0, 2, 1)).astype(float)


def _semidefinite(rng, size, rank):
    V = rng.integers(-2, 3, (size, rank)).astype(float)
    V[:rank] = np.tril(V[:rank], -1) + np.eye(rank)
    return V @ V.T


def _through(F, point, slack):
    """The pencil with the slopes F that equals minus the slack at the point."""
    return [-np.tensordot(point, F, 1) - slack, *F]


def _solve_pencils(units, truth, pencils, c=None, offset=0.0):
    x = units.scalars(len(pencils[0]) - 1)

    def cost_of_point(result):
        point = values(result, x)
        for F in pencils:
            require_negative([xi * M for xi, M in zip([1, *point], F, strict=True)])
        return 0.0 if c is None else c @ point + offset

    cost = [] if c is None else [offset, *(c[k] * x[k] for k in range(len(x)))]
    return units.solve(truth, cost, [units.pencil(F, x) for F in pencils], cost_of_point)


def interior_point(rng, units):
    count, room = rng.integers(2, 5), 10 ** rng.uniform(-5, 0)
    point = rng.standard_normal(count) * 10 ** rng.uniform(0, 3)
    sizes = rng.integers(2, 5, rng.integers(1, 3))
    pencils = [_through(_symmetric(rng, count, n), point, room * np.eye(n)) for n in sizes]
    return _solve_pencils(units, FEASIBLE, pencils)


def farkas(rng, units):
    """Z ⪰ 0 is orthogonal to every slope, and has a positive product with the constant."""
    count, size = rng.integers(2, 5), rng.integers(3, 5)
    Z, G = _semidefinite(rng, size, rng.integers(1, size + 1)), _symmetric(rng, count + 1, size)
    square = np.sum(Z * Z)
    F = (square * G - np.tensordot(G, Z)[:, None, None] * Z) / 2 ** np.ceil(np.log2(square))
    F[0] += Z / 2.0 ** rng.integers(0, 10)
    return _solve_pencils(units, INFEASIBLE, [F])


def optimum(rng, units):
    """A slack and a multiplier Z are complementary. Both sides have an interior."""
    count, size = rng.integers(2, 5), rng.integers(3, 5)
    Q, rank = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.integers(1, size)
    slack, Z = (V @ V.T for V in np.hsplit(Q * rng.uniform(0.3, 2, size), [rank]))
    # No slope sees the way from Z to a multiple of I, which is then a multiplier too.
    way, F = Z - np.trace(Z) / size * np.eye(size), _symmetric(rng, count, size)
    F -= np.tensordot(F, way)[:, None, None] * way / np.sum(way * way)
    F[0] = -np.eye(size)
    point, c = rng.standard_normal(count), -np.tensordot(F, Z)
    offset = 0.0 if abs(c @ point) > 0.3 else 1.0
    truth = Truth.at(c @ point + offset)
    return _solve_pencils(units, truth, [_through(F, point, slack)], c, offset)


def ray(rng, units):
    count, size = rng.integers(2, 5), rng.integers(2, 5)
    F, c = _symmetric(rng, count, size), rng.integers(-3, 4, count).astype(float)
    direction = rng.integers(-2, 3, count - 1)  # and one, along the first unknown
    F[0] = -np.tensordot(direction, F[1:], 1) - _semidefinite(rng, size, rng.integers(1, size + 1))
    c[0] = -direction @ c[1:] - 2.0 ** -rng.integers(0, 8)
    pencil = _through(F, rng.integers(-3, 4, count), np.eye(size))
    return _solve_pencils(units, UNBOUNDED, [pencil], c)


def nearly_unbounded(rng, units):
    """The tip of a thin wedge, or a far point of a parabola."""
    thin, (x, y) = 2.0 ** -rng.integers(8, 45), units.scalars(2)
    if rng.random() < 0.5:  # y ≥ x²
        F = -np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
        return _solve_pencils(units, Truth.at(-0.25 / thin), [F], np.array([-1, thin]))

    def cost_of_point(result):
        a, b = values(result, [x, y])
        require_at_most([a, (thin - 1) * b], 1)
        require_at_most([b, -a])
        return -a

    rows = [units.at_most([x, (thin - 1) * y], 1), units.at_most([y, -x])]
    return units.solve(Truth.at(-1 / thin), [-x], rows, cost_of_point)


def chain_or_resonance(rng):
    """A stable matrix whose Lyapunov matrices are ill-conditioned, and its decay rate."""
    if rng.random() < 0.5:
        size, decay = rng.integers(2, 5), 10 ** rng.uniform(-2.5, 0)
        return np.eye(size, k=1) - decay * np.eye(size), decay
    frequency, damping = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-4, -0.5)
    return np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]]), damping * frequency


class Lyapunov:
    """x' = Ax and a quadratic form P, with the states, the time and P in other units."""

    def __init__(self, units, A, dt=0):
        self.T, self.Ti = units.frame(len(A))
        self.rate, self.unit = 1.0 if dt else units.factor(), units.factor()
        self.A = self.rate * self.Ti @ A @ self.T
        self.P = bl.Variable(A.shape, symmetric=True, name="P")
        self.identity = self.unit * self.T.T @ self.T
        self.trace = bl.trace(self.Ti @ self.Ti.T / self.unit @ self.P)

    def plain(self, result):
        return self.Ti.T @ result[self.P] @ self.Ti / self.unit


def require_decrease(P, A, rest, size_of_A=None):
    """A'P + PA + rest ⪯ 0."""
    size = abs(P) @ (abs(A) if size_of_A is None else size_of_A)
    require_negative([P @ A, A.T @ P, rest], size + size.T + abs(rest))


def lyapunov(rng, units):
    """A'P + PA ⪯ -I with P ⪰ 0, whose least P solves the equation."""
    (A, decay), form = chain_or_resonance(rng), rng.choice(["feasible", "least", "unstable"])
    eye, truth = np.eye(len(A)), FEASIBLE
    if form == "unstable":
        A, truth = A + 2 * decay * eye, INFEASIBLE
    elif form == "least":
        truth = Truth.at(np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -eye)))
    stated = Lyapunov(units, A)

    def cost_of_point(result):
        P = stated.plain(result)
        require_negative([-P])
        require_decrease(P, A, eye)
        return np.trace(P) if form == "least" else 0.0

    terms = [stated.A.T @ stated.P, stated.P @ stated.A, stated.rate * stated.identity]
    cost = [stated.trace] if form == "least" else []
    return units.solve(truth, cost, [units.negative(terms), stated.P >> 0], cost_of_point)


def decay_rate(rng, units):
    """A'P + PA + 2αP ⪯ 0 with P ⪰ I, for an α on either side of the decay rate."""
    (A, decay), share = chain_or_resonance(rng), rng.choice([0.5, 0.9, 0.99, 1.1, 2])
    stated, alpha = Lyapunov(units, A), share * decay

    def cost_of_point(result):
        P = stated.plain(result)
        require_negative([np.eye(len(A)), -P])
        require_decrease(P, A, 2 * alpha * P)
        return 0.0

    terms = [bl.he(stated.P @ stated.A), 2 * alpha * stated.rate * stated.P]
    constraints = [units.negative(terms), stated.P >> stated.identity]
    return units.solve(FEASIBLE if share < 1 else INFEASIBLE, [], constraints, cost_of_point)


def controllable(rng):
    """Integrators, lags or a resonance, driven at the last state, and a decay rate to ask for."""
    A = chain_or_resonance(rng)[0] if rng.random() < 0.6 else np.eye(rng.integers(2, 4), k=1)
    return A, np.eye(len(A))[:, -1:], 10 ** rng.uniform(-1, 3)


def decay_by_feedback(rng, units):
    """AX + BY + its transpose + 2αX ⪯ 0 with X ⪰ I. A controllable pair allows any α."""
    A, B, alpha = controllable(rng)
    (T, Ti), (rate, x_unit, y_unit) = units.frame(len(A)), units.factor(3)
    X, Y = bl.Variable(A.shape, symmetric=True, name="X"), bl.Variable(B.T.shape, name="Y")

    def cost_of_point(result):
        Xp, BY = T @ result[X] @ T.T / x_unit, B @ result[Y] @ T.T * y_unit / x_unit
        require_negative([np.eye(len(A)), -Xp])
        require_decrease(Xp, A.T, BY + BY.T + 2 * alpha * Xp, abs(A.T) + alpha * np.eye(len(A)))
        return 0.0

    terms = [bl.he(rate * Ti @ A @ T @ X), bl.he(rate * y_unit * Ti @ B @ Y), 2 * alpha * rate * X]
    constraints = [units.negative(terms), X >> x_unit * Ti @ Ti.T]
    return units.solve(FEASIBLE, [], constraints, cost_of_point)


def _rows(units, E, x, b):
    return [units.equal([E[i, k] * x[k] for k in range(len(x))], b[i]) for i in range(len(E))]


def equalities(rng, units):
    """The distance to a subspace. A last row repeats the others, or contradicts them."""
    count = rng.integers(2, 5)
    rank, form = rng.integers(1, count + 1), rng.choice(["independent", "repeated", "contrary"])
    E = _semidefinite(rng, count, count)[:rank]
    if form != "independent":
        E = np.vstack([E, rng.choice([-2, -1, 1, 3], rank) @ E])
    b, centre = E @ rng.integers(-3, 4, count), rng.standard_normal(count)
    truth = Truth.at(1 + np.linalg.norm(np.linalg.lstsq(E, b - E @ centre)[0]))
    if form == "contrary":
        b[-1] += 2.0 ** -rng.integers(0, 10)
        truth = INFEASIBLE
    *x, t = units.scalars(count + 1)

    def cost_of_point(result):
        point = values(result, x)
        require_equal(list((E * point).T), b)
        return 1 + np.linalg.norm(point - centre)

    # The arrow matrix [(t - 1) I, x - centre; *, t - 1] is semidefinite.
    eye = np.eye(count + 1)
    arms = np.array([np.outer(e, eye[-1]) + np.outer(eye[-1], e) for e in eye[:-1]])
    ball = units.pencil([eye - np.tensordot(centre, arms, 1), *arms, -eye], [*x, t])
    return units.solve(truth, [t], [ball, *_rows(units, E, x, b)], cost_of_point)


def equalities_alone(rng, units):
    """A square system, whose columns no other constraint gives a scale to."""
    count = rng.integers(2, 4)
    E = np.linalg.qr(rng.standard_normal((count, count)))[0]
    b, x = rng.standard_normal(count), units.scalars(count)

    def cost_of_point(result):
        require_equal(list((E * values(result, x)).T), b)
        return 0.0

    return units.solve(FEASIBLE, [], _rows(units, E, x, b), cost_of_point)


def bounds(rng, units):
    """A corner of a box, beside a row that keeps that corner, or cuts off the whole box."""
    count = rng.integers(2, 5)
    low = rng.uniform(0.5, 2, count)
    high, c = low + 10 ** rng.uniform(-3, 6, count), rng.uniform(0.5, 2, count)
    a, room = rng.uniform(0.5, 2, count), rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-4, -1)
    limit, x = a @ low * (1 + room), units.scalars(count, low, high)

    def cost_of_point(result):
        point = values(result, x)
        require(np.all((low <= point) & (point <= high)), "the point is outside its bounds")
        require_at_most(list(a * point), limit)
        return c @ point

    row = units.at_most([a[k] * x[k] for k in range(count)], limit)
    truth = Truth.at(c @ low) if room > 0 else INFEASIBLE
    return units.solve(truth, [c[k] * x[k] for k in range(count)], [row], cost_of_point)


FAMILIES = [
    interior_point,
    farkas,
    optimum,
    ray,
    nearly_unbounded,
    lyapunov,
    decay_rate,
    decay_by_feedback,
    equalities,
    equalities_alone,
    bounds,
]
