"""A plant in the units in which its Riccati equations are solved, and the way back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.linalg.balancing import balance, power_of_two
from bmilang.numerics.linalg.cayley import to_continuous, to_discrete
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

# The bilinear map needs the poles this far from z = -1.
_CLEAR_OF_MINUS_ONE = 1e-3
# This quantile of a closed loop's poles lies above its weights' and below those that run away.
_BANDWIDTH, _FAR_FASTER = 0.7, 16.0


def as_gain(K: Matrices) -> Array:
    """[[D, C], [B, A]], which closes the loop of `OpenLoop.augmented`."""
    A, B, C, D = K
    return np.block([[D, C], [B, A]])


def closed(loop: OpenLoop, K: Matrices) -> Matrices:
    return loop.augmented(len(K[0])).close(as_gain(K))


def around_feedthrough(K: Matrices, D22: Array) -> Matrices:
    """The controller that does, with y + D22 u for a measurement, what K does with y."""
    A, B, C, D = K
    if not D22.any():
        return K
    outputs = np.linalg.solve(np.eye(len(D)) + D @ D22, np.hstack([C, D]))
    C, D = np.hsplit(outputs, [len(A)])
    return A - B @ D22 @ C, B - B @ D22 @ D, C, D


@dataclass(frozen=True)
class NormalForm:
    """`loop` has balanced states, signals of size one and, in continuous time, a pace of one.

    An H∞ norm of the plant is `unit` times that of `loop`.
    """

    loop: OpenLoop
    unit: float
    rate: float
    _controls: Vector
    _measurements: Vector
    _D22: Array
    # The gain that was closed before the bilinear map; None without that map.
    _inner: Array | None

    @classmethod
    def of(cls, plant: OpenLoop, continuous: bool, pace: float = 0.0) -> NormalForm:
        """With `continuous`, a sampled plant goes through the bilinear map, which keeps H∞.

        `pace` replaces the plant's own, in the time that the form has.
        """
        n, (nz, nw) = plant.states, plant.D11.shape
        inner = _inner_gain(plant) if continuous and plant.discrete else None
        M = plant.close_all(np.zeros(plant.gain_shape) if inner is None else inner)
        A, B, C, D = M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]
        if inner is not None and n:
            A, B, C = balance(A, B, C)
            A, B, C, D = to_continuous(A, B, C, D)
        D22, discrete = D[nz:, nw:], plant.discrete and inner is None
        rate = (
            1.0
            if discrete
            else float(power_of_two(pace or _loop_of(A, B, C, D, nz, nw, False).pace))
        )
        A, B, C, D, inputs, outputs = in_unit_signals(A / rate, B / rate, C, D, nz, nw)
        loop, unit = _loop_of(A, B, C, D, nz, nw, discrete), float(inputs[0] * outputs[0])
        return cls(loop, unit, rate, inputs[nw:], outputs[nz:], D22, inner)

    def faster_pace(self, poles: Array) -> float:
        """That of a closed loop with these poles, if it is far above the form's own; else 0."""
        if self.loop.discrete or not len(poles):
            return 0.0
        sizes = abs(poles if self._inner is None else (poles - 1) / (poles + 1))
        pace = float(np.quantile(sizes, _BANDWIDTH))
        return pace if _FAR_FASTER * self.rate < pace < np.inf else 0.0

    def restored(self, K: Matrices) -> Matrices:
        """The plant's controller for one of `loop`."""
        A, B, C, D = K
        into, out_of = 1 / self._measurements, 1 / self._controls[:, None]
        K = self.rate * A, self.rate * B * into, out_of * C, out_of * D * into
        A, B, C, D = around_feedthrough(K, self._D22)
        if len(A):
            A, B, C = balance(A, B, C)
        if self._inner is None:
            return A, B, C, D
        A, B, C, D = to_discrete(A, B, C, D)
        return A, B, C, D + self._inner


def in_unit_signals(
    A: Array, B: Array, C: Array, D: Array, nz: int, nw: int
) -> tuple[Array, Array, Array, Array, Vector, Vector]:
    """Scale the states and signals to size 1; also return what divided each input and output."""
    all_inputs, all_outputs = np.ones(B.shape[1]), np.ones(len(C))
    for _ in range(3):
        if len(A):
            A, B, C = balance(A, B, C)
        inputs = np.abs(np.vstack([B, D[:nz]])).max(axis=0)
        inputs[:nw] = inputs[:nw].max()
        inputs[inputs == 0] = 1.0
        B, D = B / inputs, D / inputs
        outputs = np.abs(np.hstack([C, D[:, :nw]])).max(axis=1)
        outputs[:nz] = outputs[:nz].max()
        outputs[outputs == 0] = 1.0
        C, D = C / outputs[:, None], D / outputs[:, None]
        all_inputs, all_outputs = all_inputs * inputs, all_outputs * outputs
    return A, B, C, D, all_inputs, all_outputs


def regularised(loop: OpenLoop, size: float) -> OpenLoop:
    """Add a small cost on u and noise on y; and, for zeros on the axis, the same on the states.

    The old loop is a corner of the new one, so it is no worse under any controller.
    """
    if not size:
        return loop
    A, B1, B2, C1, C2, D11, D12, D21 = loop.matrices
    n, (nu, ny) = loop.states, loop.gain_shape
    costs, noises = size * np.eye(nu + n), size * np.eye(ny + n)
    C1, D12 = np.vstack([C1, costs[:, nu:]]), np.vstack([D12, costs[:, :nu]])
    B1, D21 = np.hstack([B1, noises[ny:]]), np.hstack([D21, noises[:ny]])
    D11 = np.pad(D11, ((0, len(costs)), (0, len(noises))))
    return OpenLoop(A, B1, B2, C1, C2, D11, D12, D21, loop.discrete)


def _loop_of(A: Array, B: Array, C: Array, D: Array, nz: int, nw: int, discrete: bool) -> OpenLoop:
    direct = D[:nz, :nw], D[:nz, nw:], D[nz:, :nw]
    return OpenLoop(A, B[:, :nw], B[:, nw:], C[:nz], C[nz:], *direct, discrete)


def _inner_gain(plant: OpenLoop) -> Array:
    """A static feedback that moves the poles away from -1, and changes no optimum."""
    K = np.random.default_rng(0).standard_normal(plant.gain_shape)
    K /= np.outer(abs(plant.B2).max(0, initial=0.0), abs(plant.C2).max(1, initial=0.0)) + 1e-100
    for size in (0.0, 0.1, 1.0):
        poles = np.linalg.eigvals(dense(plant.A) + size * plant.B2 @ K @ plant.C2)
        if abs(poles + 1).min(initial=np.inf) > _CLEAR_OF_MINUS_ONE:
            break
    return size * K
