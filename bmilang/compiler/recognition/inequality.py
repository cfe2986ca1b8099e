"""Recognising what one matrix inequality says about a system, given that P is definite."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bmilang.compiler.recognition.affine import Affine, as_system, fit, square_root, stacked
from bmilang.compiler.recognition.dynamics import Dynamics, find_dynamics
from bmilang.compiler.recognition.probe import Mismatch, Probe, agree, moved
from bmilang.language.systems.interconnect import feedback
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector

# A constant this small beside the rest is taken for a margin such as << -1e-6 * eye(n).
_MARGIN = 1e-3


@dataclass(frozen=True)
class Kyp:
    """The inequality can be met exactly when a measure of the system M = [A B; C D] is small.

    With t = y[level], or 1 without a level, that is: with inputs and outputs, norm ≤ t**power;
    otherwise radius ≤ t**power, or abscissa ≤ slope · t. If it `is_passive`, M must be positive
    real, which is a norm of at most 1 for its scattering form.
    """

    probe: Probe
    dynamics: Dynamics
    M: Affine
    level: int | None = None
    power: float = 1.0
    slope: float = 0.0
    is_passive: bool = False

    def as_written(self) -> StateSpace:
        return as_system(self.M, self.probe.n, self.probe, self.dynamics.discrete)

    def system(self) -> StateSpace:
        G, identity = self.as_written(), np.eye(self.inputs)
        return 2 * feedback(identity, G) - identity if self.is_passive else G

    @property
    def inputs(self) -> int:
        return self.M.constant.shape[1] - self.probe.n

    @property
    def outputs(self) -> int:
        return len(self.M.constant) - self.probe.n


class NoDynamics(Mismatch):
    """No rows that lie together behave as those of the states."""


def recognise(probe: Probe) -> Kyp:
    """Raise Mismatch, with the reason, if the inequality is of no known form."""
    if probe.m < probe.n:
        raise Mismatch("its inequality is smaller than it is")
    probe.require_linear()
    reason = "it does not enter as in a Lyapunov inequality"
    kind: type[Mismatch] = NoDynamics
    for dynamics in find_dynamics(probe):
        reader, kind = _Reader(probe, dynamics), Mismatch
        for attempt in (
            reader.stability,
            reader.three_blocks,
            reader.two_blocks,
            reader.partly_multiplied,
            reader.positive_real,
        ):
            try:
                return attempt()
            except (Mismatch, np.linalg.LinAlgError) as mismatch:
                reason = (
                    str(mismatch) if isinstance(mismatch, Mismatch) and mismatch.args else reason
                )
    raise kind(reason)


class _Reader:
    def __init__(self, probe: Probe, dynamics: Dynamics) -> None:
        self.probe, self.dynamics = probe, dynamics
        self.constant: Callable[[Vector], Array] = probe.constant
        self.x = np.arange(probe.m)[dynamics.states]
        self.ports = dynamics.ports(probe.m)
        self.y = probe.random_y()
        self.reference = dynamics.read(probe, self.y).G
        self.F0 = probe.constant(self.y)
        lift = np.setdiff1d(np.arange(probe.m), np.append(self.x, self.ports))
        self.lift_is_clear = self._is_margin(self.F0[lift], lift)

    def _G(self, y: Vector) -> Array:
        G = self.dynamics.read(self.probe, y).G
        free_sign = not self.dynamics.is_bilinear
        return -G if free_sign and (G * self.reference).sum() < 0 else G

    def _is_margin(self, rows: Array, index: Array) -> bool:
        """Whether these rows of F0 hold nothing but a small multiple of the identity."""
        size = rows[0, index[0]] if len(index) else 0.0
        identity = size * (index[:, None] == np.arange(rows.shape[1]))
        return bool(
            np.array_equal(rows, identity) and 0 <= size <= _MARGIN * max(abs(self.F0).max(), 1)
        )

    def stability(self) -> Kyp:
        """No inputs or outputs: a Lyapunov inequality, perhaps with a decay rate."""
        if len(self.ports) or not self._is_margin(self.F0, np.arange(self.probe.m)):
            raise Mismatch
        level, power, slope = self._rate() or (None, 1.0, 0.0)
        exact = self.dynamics.is_bilinear
        A = fit(lambda y: self._G(y)[:, self.x], self.probe, level, exact)
        y = self.probe.random_y()
        t, identity = 1.0 if level is None else y[level], np.eye(self.probe.n)
        A = replace(A, constant=A.constant + slope * identity)
        predicted = A.at(y) / t**power if self.dynamics.discrete else A.at(y) - slope * t * identity
        if not agree(self._G(y)[:, self.x], predicted):
            raise Mismatch("its decay rate is not one variable")
        return Kyp(self.probe, self.dynamics, A, level, power, slope)

    def _rate(self) -> tuple[int, float, float] | None:
        """The entry of y that shifts A by a multiple of I, or in discrete time scales it."""
        for k in reversed(self.probe.scalars()):
            one, two = (self._G(moved(self.y, k, t))[:, self.x] for t in (1.0, 2.0))
            if self.dynamics.discrete:
                power = np.round(2 * np.log2(abs(one).sum() / abs(two).sum())) / 2
                if power > 0 and agree(two, one / 2**power):
                    return k, float(power), 0.0
            else:
                slope = (one - self._G(moved(self.y, k, 1 + 2.0**40))[:, self.x])[0, 0] / 2.0**40
                if slope and agree(two + slope * np.eye(len(one)), one):
                    return k, 1.0, float(slope)
        return None

    def _level(self) -> int | None:
        """The entry of y that lowers the diagonal of the ports, as γ does."""
        diagonal = self.F0.diagonal()[self.ports]
        for k in self.probe.scalars():
            y = moved(self.y, k, 2 * self.y[k])
            lowers = (self.constant(y).diagonal()[self.ports] < diagonal).any()
            if lowers and agree(self._G(y), self.reference):
                return k
        return None

    def three_blocks(self) -> Kyp:
        """The rows of z are written out: [·, ·, C'; ·, -a W, D'; C, D, -b Z]."""
        w, z = self._split_ports()
        clear = self._is_margin(self.F0[np.ix_(self.x, self.x)], np.arange(len(self.x)))
        if (
            not (len(self.ports) and clear and self.lift_is_clear)
            or self.F0[np.ix_(self.x, w)].any()
        ):
            raise Mismatch
        level, columns = self._level(), np.append(self.x, w)
        (into, a), (out_of, b) = (self._weight(rows, level) for rows in (w, z))

        def matrix(y: Vector) -> Array:
            M = np.vstack([self._G(y)[:, columns], out_of.T @ self.constant(y)[np.ix_(z, columns)]])
            M[:, len(self.x) :] = M[:, len(self.x) :] @ into
            return M

        M, y = fit(matrix, self.probe, level, self.dynamics.is_bilinear), self.probe.random_y()
        same = all(
            np.array_equal(self.constant(y)[np.ix_(self.x, rows)], self.F0[np.ix_(self.x, rows)])
            for rows in (self.x, w)
        )
        if not (same and agree(matrix(y), M.at(y))):
            raise Mismatch("its level also enters the system")
        return Kyp(self.probe, self.dynamics, M, level, (a + b) / 2)

    def _split_ports(self) -> tuple[Array, Array]:
        """Inputs meet the states through P, outputs through C; D joins one kind to the other."""
        ports = self.ports
        coupled = self.F0[np.ix_(ports, ports)] != 0
        np.fill_diagonal(coupled, False)
        is_w = self.reference[:, ports].any(axis=0)
        is_z = self.F0[np.ix_(self.x, ports)].any(axis=0) & ~is_w
        while not (known := is_w | is_z).all():
            is_z |= coupled[is_w].any(axis=0) & ~known
            is_w |= coupled[is_z].any(axis=0) & ~known & ~is_z
            if ((is_w | is_z) == known).all():
                lonely = ~coupled.any(axis=0) & ~known
                first = np.flatnonzero(lonely if lonely.any() else ~known)[
                    : None if lonely.any() else 1
                ]
                # Ports that touch nothing still keep γ positive, as inputs with B = 0 would.
                as_inputs = is_w.any() or (is_z.any() and self._level() is not None)
                (is_w if as_inputs else is_z)[first] = True
        return ports[is_w], ports[is_z]

    def _weight(self, rows: Array, level: int | None) -> tuple[Array, int]:
        """For a diagonal block -t**k W of F0, a root R with R' W R = I, and k."""
        if not len(rows):
            return np.zeros((0, 0)), 0
        one, two, three = (
            -self.constant(moved(self.probe.random_y(), level, t))[np.ix_(rows, rows)]
            for t in (1.0, 2.0, 3.0)
        )
        for k in (0, 1, 2):
            W = (two - one) / (2**k - 1) if k else one
            small = abs(one - W).max() <= _MARGIN * abs(W).max()
            if small and agree(two, one + (2**k - 1) * W) and agree(three, one + (3**k - 1) * W):
                return _inverse_root(W), k
        raise Mismatch("its diagonal blocks are not -γI, -γ²I or constant")

    def two_blocks(self) -> Kyp:
        """The rows of z are multiplied out: F0 = [C D]'[C D] - a W."""
        if not self.lift_is_clear:
            raise Mismatch
        level, columns = self._level(), np.append(self.x, self.ports)
        n = len(self.x)
        W, power = self._input_weight(columns, level)
        into = _inverse_root(W[n:, n:])

        def normalised(M: Array) -> Array:
            return np.hstack([M[:, :n], M[:, n:] @ into])

        def gram(y: Vector) -> Array:
            Q = self.constant(y)[np.ix_(columns, columns)] + W
            return normalised(normalised(Q).T)

        # The root comes first, because a mismatch shows in it at far less cost.
        N = square_root(gram, self.probe, level)
        G = fit(
            lambda y: normalised(self._G(y)[:, columns]),
            self.probe,
            level,
            self.dynamics.is_bilinear,
        )
        N = replace(N, terms=[term for term in N.terms if term.left.any()])
        return Kyp(self.probe, self.dynamics, stacked(G, N), level, power)

    def partly_multiplied(self) -> Kyp:
        """Some rows of z are written out and the rest multiplied, as for Q and R in a cost."""
        w, z = self._split_ports()
        block = self.F0[np.ix_(z, z)]
        if not len(z) or (self.constant(self.probe.random_y())[np.ix_(z, z)] != block).any():
            raise Mismatch
        root = _inverse_root(-block)

        def complement(y: Vector) -> Array:
            F0 = self.constant(y)
            side = F0[:, z] @ root
            return F0 + side @ side.T

        rest = copy.copy(self)
        rest.ports, rest.constant, rest.F0 = w, complement, complement(self.y)
        return rest.two_blocks()

    def positive_real(self) -> Kyp:
        """The supply is the product of input and output: F0 = -[0, C'; C, D + D']."""
        x, u, n = self.x, self.ports, len(self.x)
        is_clear = self.lift_is_clear and self._is_margin(self.F0[np.ix_(x, x)], np.arange(n))
        at_zero = -self.constant(np.zeros(self.probe.size)).diagonal()[u]
        direct = np.where(at_zero > 0, at_zero, abs(self.F0.diagonal()[u]))
        if not (len(u) and is_clear and self.F0[np.ix_(x, u)].any() and self.reference[:, u].any()):
            raise Mismatch
        if not direct.all():
            raise Mismatch("it is a positive-real lemma with no direct term, which needs PB = C'")
        # With a direct term near one, the scattering form is not close to 1 at all frequencies.
        sizes = np.append(np.ones(n), direct**-0.5)

        def matrix(y: Vector) -> Array:
            F0 = self.constant(y)
            outputs = -np.hstack([F0[np.ix_(u, x)], F0[np.ix_(u, u)] / 2])
            return np.vstack([self._G(y)[:, np.append(x, u)], outputs]) * np.outer(sizes, sizes)

        M, y = fit(matrix, self.probe, None, self.dynamics.is_bilinear), self.probe.random_y()
        if not np.array_equal(self.constant(y)[np.ix_(x, x)], self.F0[np.ix_(x, x)]):
            raise Mismatch
        return Kyp(self.probe, self.dynamics, M, is_passive=True)

    def _input_weight(self, columns: Array, level: int | None) -> tuple[Array, float]:
        """W and the power, where F0 = Q / t**j - t**k W."""
        n, window = len(self.x), np.ix_(columns, columns)
        W = np.zeros((len(columns),) * 2)
        if level is None:
            # D'D and γ² cannot be told apart, and need not be: any split states the same bound.
            F0 = self.constant(np.zeros(self.probe.size))[window]
            leftover = (
                F0[n:, n:] - F0[n:, :n] @ np.linalg.pinv(F0[:n, :n], hermitian=True) @ F0[:n, n:]
            )
            lowest = np.linalg.eigvalsh(leftover).min(initial=0.0)
            W[n:, n:] = -lowest * np.eye(len(leftover))
            return W, 1.0
        zero = np.zeros(self.probe.size)
        one, two = (self.constant(moved(zero, level, t))[window] for t in (1.0, 2.0))
        at_one, at_three = (self.constant(moved(self.y, level, t))[window] for t in (1.0, 3.0))
        for j, k in ((0, 1), (0, 2), (1, 1)):
            W[n:, n:] = ((one / 2**j - two) / (2**k - 2.0**-j))[n:, n:]
            W[abs(W) < 1e-12 * abs(W).max()] = 0.0
            if agree(at_three, (at_one + W) / 3**j - 3**k * W):
                return W, (j + k) / 2
        raise Mismatch("its level is not of the form γ or γ²")


def _inverse_root(W: Array) -> Array:
    if np.count_nonzero(W) == np.count_nonzero(W.diagonal() > 0) == len(W):
        return np.diag(W.diagonal() ** -0.5)
    return np.linalg.inv(np.linalg.cholesky(W)).T
