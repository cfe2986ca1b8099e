"""Finding the plant and the dynamic controller in a loop, however the two were connected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.space import Space
from bmilang.language.atoms.matrix import reshape
from bmilang.language.expressions.expression import Expression
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.linalg.spanning import spanning_columns
from bmilang.numerics.synthesis.normal_form import as_gain
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

_NEWTON_STEPS, _EXACT_FIT = 12, 1e-9
# With more unknowns a Jacobian is only applied, and never written out.
_LARGEST_DENSE_FIT = 200


@dataclass(frozen=True)
class ControlledPlant:
    """`plant` is closed by a controller of `order` states, whose [[D, C], [B, A]] is `gain`."""

    plant: OpenLoop
    order: int
    gain: Expression

    @classmethod
    def of(cls, measure: LoopMeasure) -> ControlledPlant | None:
        """None if no variable acts on the plant."""
        if not measure.system._has_matrices:
            return None
        loop, gain = measure._form
        A, B1, B2, C1, C2, D11, D12, D21 = map(dense, loop.matrices)
        idle, own = loop.idle, ~loop.idle
        controls, left = spanning_columns(np.vstack([B2[own], D12]))
        measurements, right = spanning_columns(np.hstack([C2[:, own], D21]).T)
        if not (len(controls) and len(measurements) and gain.degree):
            return None
        ports = B1[own], B2[own][:, controls], C1[:, own], C2[measurements][:, own]
        direct = D11, D12[:, controls], D21[measurements]
        plant = OpenLoop(A[own][:, own], *ports, *direct, loop.discrete)
        left, right = np.vstack([left, B2[idle]]), np.hstack([right.T, C2[:, idle]])
        centre = np.pad(A[idle][:, idle], ((len(controls), 0), (len(measurements), 0)))
        return cls(plant, int(idle.sum()), left @ reshape(gain, gain._dims) @ right + centre)


class ControllerFit:
    """Between the vector x of a space and the controller that it gives."""

    def __init__(self, found: ControlledPlant, space: Space) -> None:
        self.order, self.space = found.order, space
        self.gain = Operator.of(found.gain, space)

    def controller(self, x: Vector) -> Matrices:
        gain = self.gain.value(x)
        nu, ny = np.subtract(gain.shape, self.order)
        return gain[nu:, ny:], gain[nu:, :ny], gain[:nu, ny:], gain[:nu, :ny]

    def nearest(self, K: Matrices, x: Vector) -> tuple[Vector, bool]:
        """Gauss–Newton steps from x towards these matrices; and whether they arrive."""
        wanted, last = as_gain(K), np.inf
        for _ in range(_NEWTON_STEPS):
            residual = wanted - self.gain.value(x)
            error = float(np.linalg.norm(residual))
            if not 0 < error < np.inf or (self.gain.degree <= 1 and error > last / 2):
                break
            if (abs(residual) <= 1e-14 * abs(wanted) + 1e-20 * abs(wanted).max()).all():
                break
            x, last = x + self._step(x, residual), error
        return x, bool(abs(wanted - self.gain.value(x)).max() <= _EXACT_FIT * abs(wanted).max())

    def _step(self, x: Vector, residual: Array) -> Vector:
        # In the variables' own units, each entry of a plain controller has the slope one.
        units = self.space.scale
        if len(x) <= _LARGEST_DENSE_FIT:
            slopes = np.nan_to_num(self.gain.jacobian(x).reshape(len(x), -1).T / units)
            return (
                scipy.linalg.lstsq(slopes, residual.ravel(), 1e-12, lapack_driver="gelsy")[0]
                / units
            )
        from scipy.sparse.linalg import LinearOperator, lsqr

        operator = LinearOperator(
            (residual.size, len(x)),
            lambda d: self.gain.derivative(x, d / units).ravel(),
            lambda Z: self.gain.adjoint(x, Z.reshape(residual.shape)) / units,
            dtype=float,
        )
        return lsqr(operator, residual.ravel(), atol=1e-13, btol=1e-13, iter_lim=200)[0] / units

    def redundant(self, x: Vector) -> Array:
        """Marks the entries of x that move only what is off the three main diagonals of A.

        A change of the controller's states does as much, so a search can do without them.
        """
        k, (rows, columns) = self.order, self.gain.shape
        far = abs(np.subtract.outer(np.arange(k), np.arange(k))) > 1
        far = np.pad(far, ((rows - k, 0), (columns - k, 0)))
        probe = np.random.default_rng(0).uniform(1, 2, far.shape)
        moves_far, moves_near = (self.gain.adjoint(x, probe * mask) != 0 for mask in (far, ~far))
        return moves_far & ~moves_near
